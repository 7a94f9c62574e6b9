//! CONFIG.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use gmu_engine::Error;
use gmu_host::security::Role;
use gmu_intent::ClusterVersion;

use super::settings::{self, guarantees, refusal};
use super::upper;
use crate::Server;
use crate::db::Db;
use crate::fault::{CommandResult, Fault, SYNTAX, quoted};
use crate::glob::Glob;
use crate::notifications::{Classes, SETTING};
use crate::numbers::integer;
use crate::reply::Reply;

const MOST_SLOW_ENTRIES: i64 = 4096;
const SLOW_AFTER: &str = "slowlog-log-slower-than";
const SLOW_ENTRIES: &str = "slowlog-max-len";

pub async fn config(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    match (&upper(&arguments[0])[..], &arguments[1..]) {
        (b"GET", []) => Err(Fault::arity("config|get")),
        (b"GET", patterns) => get(&db.server, patterns).await,
        (b"SET", [] | [_]) => Err(Fault::arity("config|set")),
        (b"SET", words) => set(db, words).await,
        _ => Err(Fault::subcommand("CONFIG", &arguments[0])),
    }
}

async fn get(server: &Server, patterns: &[Bytes]) -> CommandResult {
    let patterns = Vec::from_iter(patterns.iter().map(|pattern| pattern.to_ascii_lowercase()));
    let globs = patterns.iter().map(|pattern| Glob::new(pattern)).collect::<CommandResult<Vec<_>>>()?;
    let is_wanted = |name: &str| globs.iter().any(|glob| glob.matches(name.as_bytes()) == Ok(true));
    let has_classes = is_wanted(SETTING) && server.handle.cluster_version() >= ClusterVersion::SECOND;
    let classes = if has_classes { Classes::load(&server.handle).await?.letters() } else { String::new() };
    let mut settings = vec![
        (SETTING, classes),
        (SLOW_AFTER, server.activity.slow_after_micros.load(Relaxed).to_string()),
        (SLOW_ENTRIES, server.activity.most_slow_entries.load(Relaxed).to_string()),
    ];
    settings.extend(guarantees(server).into_iter().map(|guarantee| (guarantee.name, guarantee.value)));
    settings.sort();
    Ok(Reply::map(settings.into_iter().filter(|(name, _)| is_wanted(name))))
}

/// If one setting is refused, none changes.
async fn set(db: &mut Db, words: &[Bytes]) -> CommandResult {
    let (server, grant) = (&*db.server, db.client.grant(&db.server)?);
    grant.role.require(Role::ReadWrite)?;
    let (pairs, []) = words.as_chunks() else { return Err(SYNTAX) };
    let (mut names, mut letters, mut slow_after, mut slow_entries) = (Vec::new(), None, None, None);
    for [name, value] in pairs {
        let name = quoted(name).to_ascii_lowercase();
        let for_slow_log = || {
            grant.require_everywhere(Role::Admin)?;
            integer(value).map(Some)
        };
        match &*name {
            _ if names.contains(&name) => return Err(refusal(&name, "duplicate parameter")),
            SETTING => letters = Some(value),
            SLOW_AFTER => slow_after = for_slow_log()?,
            SLOW_ENTRIES => slow_entries = for_slow_log()?,
            _ => settings::check(server, &name, value)?,
        }
        names.push(name);
    }
    if let Some(letters) = letters {
        // All databases share the setting, so the user of some may only add to it.
        let kept =
            if grant.is_confined() { Classes::load(&server.handle).await?.letters() } else { String::new() };
        set_classes(server, &[kept.as_bytes(), letters].concat()).await?;
    }
    if let Some(micros) = slow_after {
        server.activity.slow_after_micros.store(micros, Relaxed);
    }
    if let Some(count) = slow_entries {
        server.activity.most_slow_entries.store(count.clamp(0, MOST_SLOW_ENTRIES) as usize, Relaxed);
    }
    Ok(Reply::OK)
}

async fn set_classes(server: &Server, letters: &[u8]) -> CommandResult<()> {
    let Some(classes) = Classes::parse(letters) else {
        return Err(Fault::err(format_args!(
            "CONFIG SET failed: {SETTING} takes only the letters Ag$lshzxetdnKEm"
        )));
    };
    server.require_second_version(SETTING)?;
    match classes.store(&server.handle).await {
        // Storing it again does no harm, and no key of the client's is in doubt.
        Err(Error::Unknown) => Err(Error::Timeout.into()),
        stored => Ok(stored?),
    }
}
