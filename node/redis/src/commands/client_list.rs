//! CLIENT LIST, CLIENT INFO and CLIENT KILL. They cover this node's connections.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use gmu_engine::Freshness;

use super::client::CACHED_USER;
use super::upper;
use crate::Server;
use crate::db::Client;
use crate::fault::{CommandResult, Fault, SYNTAX, quoted};
use crate::numbers::{integer, parse_integer};
use crate::reply::Reply;
use crate::slots::{Profile, Slot};
use crate::tracking::{Mode, Settings};

/// A user that has only some databases knows of no connections but its own.
pub fn may_see(server: &Server, client: &Client, slot: &Slot) -> bool {
    client.grant(server).is_ok_and(|grant| !grant.is_confined() || slot.profile.lock().user == client.user)
}

fn visible(server: &Server, client: &Client) -> Vec<Arc<Slot>> {
    server.slots.all().into_iter().filter(|slot| may_see(server, client, slot)).collect()
}

pub fn list(server: &Server, client: &Client, filter: &[Bytes]) -> CommandResult {
    let mut slots = visible(server, client);
    match filter.split_first().map(|(option, values)| (upper(option), values)) {
        None => {}
        Some((option, [kind])) if option == b"TYPE" => keep_type(&mut slots, kind)?,
        Some((option, ids @ [_, ..])) if option == b"ID" => {
            let ids = ids.iter().map(|id| parse_integer(id)).collect::<Option<BTreeSet<_>>>();
            let ids = ids.ok_or(Fault::error_reply("ERR Invalid client ID"))?;
            slots.retain(|slot| ids.contains(&slot.id));
        }
        Some(_) => return Err(SYNTAX),
    }
    Ok(describe(slots))
}

/// Each connection ends after its present command, so none is left in doubt.
pub fn kill(server: &Server, client: &Client, filter: &[Bytes]) -> CommandResult {
    let (mut slots, mut skips_self) = (visible(server, client), true);
    if let [address] = filter {
        let slot = slots.iter().find(|slot| slot.addresses.0 == *address);
        slot.ok_or(Fault::error_reply("ERR No such client"))?.leave.cancel();
        return Ok(Reply::OK);
    }
    for option in filter.chunks(2) {
        let [name, value] = option else { return Err(SYNTAX) };
        match (&upper(name)[..], &upper(value)[..]) {
            (b"ID", _) => {
                let id = parse_integer(value).filter(|&id| id > 0);
                let id = id.ok_or(Fault::error_reply("ERR client-id should be greater than 0"))?;
                slots.retain(|slot| slot.id == id);
            }
            (b"MAXAGE", _) => {
                let seconds = integer(value)?;
                slots.retain(|slot| slot.opened_at.elapsed().as_secs() as i64 >= seconds);
            }
            (b"ADDR", _) => slots.retain(|slot| slot.addresses.0 == *value),
            (b"LADDR", _) => slots.retain(|slot| slot.addresses.1 == *value),
            (b"USER", _) => slots.retain(|slot| user_of(&slot.profile.lock()) == *value),
            (b"TYPE", _) => keep_type(&mut slots, value)?,
            (b"SKIPME", choice @ (b"YES" | b"NO")) => skips_self = choice == b"YES",
            _ => return Err(SYNTAX),
        }
    }
    slots.retain(|slot| !skips_self || slot.id != client.id);
    slots.iter().for_each(|slot| slot.leave.cancel());
    Ok(slots.len().into())
}

fn keep_type(slots: &mut Vec<Arc<Slot>>, kind: &[u8]) -> CommandResult<()> {
    let is_subscribed = match &upper(kind)[..] {
        b"NORMAL" => Some(false),
        b"PUBSUB" => Some(true),
        b"MASTER" | b"REPLICA" | b"SLAVE" => None,
        _ => return Err(Fault::err(format_args!("Unknown client type '{}'", quoted(kind)))),
    };
    slots.retain(|slot| Some(slot.profile.lock().is_subscribed()) == is_subscribed);
    Ok(())
}

fn user_of(profile: &Profile) -> &str {
    profile.user.as_deref().unwrap_or(if profile.is_cached_user { CACHED_USER } else { "default" })
}

pub fn describe(slots: impl IntoIterator<Item = Arc<Slot>>) -> Reply {
    Reply::Text(slots.into_iter().map(|slot| line(&slot)).collect())
}

fn line(slot: &Slot) -> String {
    let profile = slot.profile.lock();
    let (remote, local) = &slot.addresses;
    let flags = [
        ('O', profile.is_monitor),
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
        "id={} addr={remote} laddr={local} name={} age={} idle={} flags={} db={} sub={channels} psub={patterns} \
         ssub={shard_channels} multi={} cmd={command} user={} redir={} resp={} lib-name={} lib-ver={}\n",
        slot.id,
        String::from_utf8_lossy(profile.name.as_deref().unwrap_or_default()),
        slot.opened_at.elapsed().as_secs(),
        active_at.elapsed().as_secs(),
        if flags.is_empty() { "N" } else { &flags },
        profile.database,
        profile.queued.map_or(-1, |count| count as i64),
        user_of(&profile),
        Settings::redirection(profile.tracking),
        profile.resp_version as u8,
        String::from_utf8_lossy(&profile.library_name),
        String::from_utf8_lossy(&profile.library_version),
    )
}
