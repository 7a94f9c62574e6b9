//! EVAL and SCRIPT. Scripts are hidden keys of the store, so every node finds them.
//!
//! They are read and written apart from the transaction. Otherwise all runs of a script would share a key.

use std::time::Duration;

use bytes::Bytes;
use gmu_engine::{
    Condition, Conditional, Deadline, Error, Freshness, Key, Operation, Range, Stored, Test, Value, read_once,
};
use gmu_host::security::Role;

use super::databases::{is_flush_mode, sweep};
use super::upper;
use crate::db::Db;
use crate::fault::{CommandResult, Fault};
use crate::lua;
use crate::lua::Script;
use crate::numbers::integer;
use crate::reply::Reply;

/// How long a script that only EVAL brought stays unused. Some programs make a new one for each call.
const EVAL_RETENTION: Duration = Duration::from_secs(2 * 86_400);
const NO_SCRIPT: Fault = Fault::error_reply("NOSCRIPT No matching script. Please use EVAL.");

pub async fn eval(db: &mut Db, arguments: &[Bytes], read_only: bool) -> CommandResult {
    let ((keys, rest), script) = (split(&arguments[1..])?, Script::new(arguments[0].clone())?);
    let found = find(db, script.digest.as_bytes(), db.client.freshness).await?;
    renew(db, &script, found.as_ref()).await?;
    lua::run(db, &script, keys, rest, read_only).await
}

pub async fn eval_stored(db: &mut Db, arguments: &[Bytes], read_only: bool) -> CommandResult {
    key_of(&arguments[0]).ok_or(NO_SCRIPT)?;
    let (keys, rest) = split(&arguments[1..])?;
    let found = match find(db, &arguments[0], db.client.freshness).await? {
        Some(found) => found,
        None => find(db, &arguments[0], Freshness::Fresh).await?.ok_or(NO_SCRIPT)?,
    };
    let script = Script::stored(found.value.bytes.clone(), &arguments[0])?;
    renew(db, &script, Some(&found)).await?;
    lua::run(db, &script, keys, rest, read_only).await
}

/// Stores a script that is absent or has half of its time behind it, unless SCRIPT LOAD does so meanwhile.
async fn renew(db: &mut Db, script: &Script, found: Option<&Stored>) -> CommandResult<()> {
    let after = |span: Duration| Deadline::at(db.unix_millis() as u64 + span.as_millis() as u64);
    let is_due =
        found.is_none_or(|found| found.value.deadline.is_some_and(|end| end < after(EVAL_RETENTION / 2)));
    if !is_due || db.client.role(&db.server)? < Role::ReadWrite {
        return Ok(());
    }
    let unchanged = found.map_or(Test::Absent, |found| Test::VersionIn(vec![found.version]));
    match store(db, script, Some((after(EVAL_RETENTION), unchanged))).await {
        // A full node must still run the scripts that read or delete.
        Err(Fault::Engine(Error::MemoryFull | Error::DiskFull)) => Ok(()),
        stored => stored,
    }
}

pub async fn script(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    match (&upper(&arguments[0])[..], &arguments[1..]) {
        (b"LOAD", [body]) => {
            let script = Script::new(body.clone())?;
            if find(db, script.digest.as_bytes(), Freshness::Fresh)
                .await?
                .is_none_or(|old| old.value.deadline.is_some())
            {
                db.client.role(&db.server)?.require(Role::ReadWrite)?;
                store(db, &script, None).await?;
            }
            Ok(script.digest.into())
        }
        (b"EXISTS", digests @ [_, ..]) => {
            let mut found = Vec::new();
            for digest in digests {
                found.push(find(db, digest, Freshness::Fresh).await?.is_some());
            }
            Ok(found.into_iter().collect())
        }
        // It commits by itself, so a retry of the block would find its scripts gone.
        (b"FLUSH", _) if !db.may_sweep => Err(Fault::err("SCRIPT FLUSH inside MULTI is not allowed")),
        (b"FLUSH", mode) if mode.len() <= 1 && mode.iter().all(|mode| is_flush_mode(mode)) => {
            db.client.grant(&db.server)?.require_everywhere(Role::Admin)?;
            sweep(db, Range::of_scripts()).await.map(|()| Reply::OK)
        }
        (b"FLUSH", _) => Err(Fault::err("SCRIPT FLUSH only support SYNC|ASYNC option")),
        // No script holds up the server, and each ends at its limit.
        (b"KILL", []) => Err(Fault::error_reply("NOTBUSY No scripts in execution right now.")),
        (known @ (b"LOAD" | b"EXISTS" | b"KILL"), _) => Err(Fault::subcommand_arity("script", known)),
        _ => Err(Fault::subcommand("SCRIPT", &arguments[0])),
    }
}

/// KEYS and ARGV.
pub fn split(arguments: &[Bytes]) -> CommandResult<(&[Bytes], &[Bytes])> {
    let count = usize::try_from(integer(&arguments[0])?)
        .map_err(|_| Fault::err("Number of keys can't be negative"))?;
    arguments[1..]
        .split_at_checked(count)
        .ok_or(Fault::error_reply("ERR Number of keys can't be greater than number of args"))
}

fn key_of(digest: &[u8]) -> Option<Key> {
    let mut digest: [u8; 40] = digest.try_into().ok()?;
    digest.make_ascii_lowercase();
    Some(Key::of_script(&digest))
}

async fn find(db: &mut Db, digest: &[u8], freshness: Freshness) -> CommandResult<Option<Stored>> {
    let Some(key) = key_of(digest) else { return Ok(None) };
    read_apart(db, key, freshness).await
}

/// Reads a hidden key outside the transaction, once for each attempt.
pub async fn read_apart(db: &mut Db, key: Key, freshness: Freshness) -> CommandResult<Option<Stored>> {
    if let Some((_, found)) = db.scripts.iter().find(|(known, _)| *known == key) {
        return Ok(Some(found.clone()));
    }
    let keys = std::slice::from_ref(&key);
    let found =
        read_once(db.server.handle.clone(), keys, freshness, &mut db.client.session).await?.pop().flatten();
    db.scripts.extend(found.clone().map(|found| (key, found)));
    Ok(found)
}

/// For good, or until a deadline if a test holds.
async fn store(db: &mut Db, script: &Script, terms: Option<(Deadline, Test)>) -> CommandResult<()> {
    lua::check(&db.server, script).await?;
    let key = key_of(script.digest.as_bytes()).expect("a digest has 40 digits");
    db.scripts.retain(|(known, _)| *known != key);
    let (deadline, test) = terms.unzip();
    let conditions = Vec::from_iter(test.map(|test| Condition { key: key.clone(), test }));
    let then = vec![Operation::Put(key, Value { deadline, ..script.body.clone().into() })];
    let put = Conditional { conditions, then, otherwise: Vec::new() };
    match put.run(&db.server.handle, Freshness::Fresh, &mut db.client.session, None).await {
        // Storing it again does no harm, and no key of the client's is in doubt.
        Err(Error::Unknown) => Err(Error::Timeout.into()),
        result => Ok(result.map(drop)?),
    }
}
