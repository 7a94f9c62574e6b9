//! CONFIG.

use bytes::Bytes;
use gmu_engine::Error;
use gmu_engine::limits::MAX_VALUE_BYTES;
use gmu_host::security::Role;
use gmu_intent::{ClusterVersion, Durability};

use super::upper;
use crate::Server;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, quoted};
use crate::glob::Glob;
use crate::notifications::{Classes, SETTING};
use crate::reply::Reply;

pub async fn config(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    match (&upper(&arguments[0])[..], &arguments[1..]) {
        (b"GET", []) => Err(Fault::arity("config|get")),
        (b"GET", patterns) => get(&db.server, patterns).await,
        (b"SET", [name, letters]) if name.eq_ignore_ascii_case(SETTING.as_bytes()) => {
            db.client.role(&db.server)?.require(Role::ReadWrite)?;
            set_classes(&db.server, letters).await
        }
        (b"SET", [name, _, ..]) => Err(Fault::err(format_args!(
            "Unknown option or number of arguments for CONFIG SET - '{}'. gmu sets only {SETTING}, by itself.",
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
        ("databases", 1.to_string()),
        ("maxclients", server.slots.limit.to_string()),
        ("maxmemory", status.memory.data_limit_bytes.to_string()),
        ("maxmemory-policy", "noeviction".to_owned()),
        (SETTING, classes),
        ("proto-max-bulk-len", MAX_VALUE_BYTES.to_string()),
        ("save", String::new()),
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
