//! CONFIG.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use gmu_engine::limits::MAX_VALUE_BYTES;
use gmu_engine::{Database, Error};
use gmu_host::security::Role;
use gmu_intent::{ClusterVersion, Durability};

use super::info::eviction_policy;
use super::upper;
use crate::Server;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, quoted};
use crate::glob::Glob;
use crate::notifications::{Classes, SETTING};
use crate::numbers::integer;
use crate::reply::Reply;

const MOST_SLOW_ENTRIES: i64 = 4096;

pub async fn config(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    match (&upper(&arguments[0])[..], &arguments[1..]) {
        (b"GET", []) => Err(Fault::arity("config|get")),
        (b"GET", patterns) => get(&db.server, patterns).await,
        (b"SET", [name, letters]) if name.eq_ignore_ascii_case(SETTING.as_bytes()) => {
            let grant = db.client.grant(&db.server)?;
            grant.role.require(Role::ReadWrite)?;
            // All databases share the setting, so the user of some may only add to it.
            let kept = if grant.is_confined() {
                Classes::load(&db.server.handle).await?.letters()
            } else {
                String::new()
            };
            set_classes(&db.server, &[kept.as_bytes(), letters].concat()).await
        }
        (b"SET", [name, number])
            if let name @ (b"SLOWLOG-LOG-SLOWER-THAN" | b"SLOWLOG-MAX-LEN") = &upper(name)[..] =>
        {
            db.client.grant(&db.server)?.require_everywhere(Role::Admin)?;
            let (activity, number) = (&db.server.activity, integer(number)?);
            match name {
                b"SLOWLOG-MAX-LEN" => {
                    activity.most_slow_entries.store(number.clamp(0, MOST_SLOW_ENTRIES) as usize, Relaxed)
                }
                _ => activity.slow_after_micros.store(number, Relaxed),
            }
            Ok(Reply::OK)
        }
        (b"SET", [name, _, ..]) => Err(Fault::err(format_args!(
            "Unknown option or number of arguments for CONFIG SET - '{}'. gmu sets only {SETTING} and the slow log's, one at a time.",
            quoted(name)
        ))),
        (b"SET", _) => Err(Fault::arity("config|set")),
        _ => Err(Fault::subcommand("CONFIG", &arguments[0])),
    }
}

async fn get(server: &Server, patterns: &[Bytes]) -> CommandResult {
    let patterns = Vec::from_iter(patterns.iter().map(|pattern| pattern.to_ascii_lowercase()));
    let globs = patterns.iter().map(|pattern| Glob::new(pattern)).collect::<CommandResult<Vec<_>>>()?;
    let is_wanted = |name: &str| globs.iter().any(|glob| glob.matches(name.as_bytes()) == Ok(true));
    let has_classes = is_wanted(SETTING) && server.handle.cluster_version() >= ClusterVersion::SECOND;
    let classes = if has_classes { Classes::load(&server.handle).await?.letters() } else { String::new() };
    let status = server.handle.status();
    let settings = [
        ("appendonly", if status.durability == Durability::None { "no" } else { "yes" }.to_owned()),
        ("databases", Database::COUNT.to_string()),
        ("maxclients", server.slots.limit.to_string()),
        ("maxmemory", status.memory.data_limit_bytes.to_string()),
        ("maxmemory-policy", eviction_policy(server).to_owned()),
        (SETTING, classes),
        ("proto-max-bulk-len", MAX_VALUE_BYTES.to_string()),
        ("save", String::new()),
        ("slowlog-log-slower-than", server.activity.slow_after_micros.load(Relaxed).to_string()),
        ("slowlog-max-len", server.activity.most_slow_entries.load(Relaxed).to_string()),
        ("timeout", 0.to_string()),
    ];
    Ok(Reply::map(settings.into_iter().filter(|(name, _)| is_wanted(name))))
}

async fn set_classes(server: &Server, letters: &[u8]) -> CommandResult {
    let Some(classes) = Classes::parse(letters) else {
        return Err(Fault::err(format_args!(
            "CONFIG SET failed: {SETTING} takes only the letters Ag$lshzxetdnKEm"
        )));
    };
    server.handle.cluster_version().require(ClusterVersion::SECOND, SETTING).map_err(Fault::err)?;
    match classes.store(&server.handle).await {
        // Storing it again does no harm, and no key of the client's is in doubt.
        Err(Error::Unknown) => Err(Error::Timeout.into()),
        stored => Ok(stored.map(|()| Reply::OK)?),
    }
}
