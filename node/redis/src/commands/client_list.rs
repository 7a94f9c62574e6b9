//! The lines of CLIENT LIST and CLIENT INFO. They cover this node's connections.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use gmu_engine::Freshness;

use super::client::CACHED_USER;
use super::upper;
use crate::Server;
use crate::fault::{CommandResult, Fault, SYNTAX, quoted};
use crate::numbers::parse_integer;
use crate::reply::Reply;
use crate::slots::Slot;
use crate::tracking::{Mode, Settings};

pub fn list(server: &Server, filter: &[Bytes]) -> CommandResult {
    let Some((option, values)) = filter.split_first() else { return Ok(describe(server.slots.all())) };
    match (&upper(option)[..], values) {
        (b"TYPE", [kind]) => {
            let is_subscribed = match &upper(kind)[..] {
                b"NORMAL" => Some(false),
                b"PUBSUB" => Some(true),
                b"MASTER" | b"REPLICA" | b"SLAVE" => None,
                _ => return Err(Fault::err(format_args!("Unknown client type '{}'", quoted(kind)))),
            };
            let all = server.slots.all().into_iter();
            Ok(describe(all.filter(|slot| Some(slot.profile.lock().is_subscribed()) == is_subscribed)))
        }
        (b"ID", [_, ..]) => {
            let ids = values.iter().map(|id| parse_integer(id)).collect::<Option<BTreeSet<_>>>();
            let ids = ids.ok_or(Fault::error_reply("ERR Invalid client ID"))?;
            Ok(describe(ids.into_iter().filter_map(|id| server.slots.find(id))))
        }
        _ => Err(SYNTAX),
    }
}

pub fn describe(slots: impl IntoIterator<Item = Arc<Slot>>) -> Reply {
    Reply::Text(slots.into_iter().map(|slot| line(&slot)).collect())
}

fn line(slot: &Slot) -> String {
    let profile = slot.profile.lock();
    let plain =
        |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port()).to_string();
    let (remote, local) =
        slot.addresses.map(|(remote, local)| (plain(remote), plain(local))).unwrap_or_default();
    let flags = [
        ('P', profile.is_subscribed()),
        ('x', profile.queued.is_some()),
        ('b', profile.is_blocked()),
        ('t', profile.tracking.is_some()),
        ('R', profile.tracking.is_some_and(|settings| settings.is_redirect_broken)),
        ('B', profile.tracking.is_some_and(|settings| settings.mode == Mode::Broadcast)),
        ('r', profile.freshness == Freshness::Cached),
    ];
    let flags = String::from_iter(flags.iter().filter(|(_, holds)| *holds).map(|(flag, _)| flag));
    let ((command, active_at), [channels, patterns, shard_channels]) =
        (profile.last_command.unwrap_or(("NULL", slot.opened_at)), profile.subscriptions);
    format!(
        "id={} addr={remote} laddr={local} name={} age={} idle={} flags={} db=0 sub={channels} psub={patterns} \
         ssub={shard_channels} multi={} cmd={command} user={} redir={} resp={} lib-name={} lib-ver={}\n",
        slot.id,
        String::from_utf8_lossy(profile.name.as_deref().unwrap_or_default()),
        slot.opened_at.elapsed().as_secs(),
        active_at.elapsed().as_secs(),
        if flags.is_empty() { "N" } else { &flags },
        profile.queued.map_or(-1, |count| count as i64),
        if profile.is_cached_user { CACHED_USER } else { "default" },
        Settings::redirection(profile.tracking),
        profile.resp_version as u8,
        String::from_utf8_lossy(&profile.library_name),
        String::from_utf8_lossy(&profile.library_version),
    )
}
