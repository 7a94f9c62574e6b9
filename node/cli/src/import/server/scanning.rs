//! Reads a server key by key, with `SCAN`, `PTTL` and `DUMP`.

use std::{
    collections::{BTreeSet, HashSet},
    fs::File,
    hash::{BuildHasher, RandomState},
};

use anyhow::{Context, Result, anyhow, ensure};
use gmu_dump::{Servers, Writer};

use super::SPOOL_FAILED;
use super::connection::{Answer, Connection, NOT_REDIS};
use crate::output::{OneLine, counted};
use crate::progress::Progress;

/// The server holds the payloads of so many keys until we have read them.
const KEYS_AT_ONCE: usize = 100;

pub fn copy(connection: &mut Connection, only: Option<u64>, file: &mut File) -> Result<()> {
    let mut writer = Writer::new(tempfile::tempfile().context(SPOOL_FAILED)?, Servers::default());
    let (mut progress, mut count) = (Progress::new(), 0);
    for database in only.map_or_else(|| databases_in_use(connection), |only| Ok(vec![only]))? {
        // A connection starts in database 0, and some servers have no SELECT.
        if database > 0 {
            connection.send(&[b"SELECT", database.to_string().as_bytes()]);
            granted("SELECT", connection.line(b'+'))?;
        }
        writer.select(database);
        // A scan may give a key twice. A billion keys' hashes of 128 bits collide with odds below 1 in 10^20.
        let (mut seen, hashers) = (HashSet::new(), <[RandomState; 2]>::default());
        let mut cursor = Some(b"0".to_vec());
        while let Some(from) = cursor {
            let (next, mut keys) = scan(connection, &from)?;
            keys.retain(|key| seen.insert(hashers.each_ref().map(|hasher| hasher.hash_one(key))));
            keys.chunks(KEYS_AT_ONCE).try_for_each(|keys| copy_keys(connection, keys, &mut writer))?;
            count += keys.len() as u64;
            progress.show(|| format!("read {}", counted(count, "key")));
            cursor = Some(next).filter(|next| next != b"0");
        }
    }
    writer.finish(file).context(SPOOL_FAILED)
}

fn granted<T>(command: &str, answer: Result<Answer<T>>) -> Result<T> {
    answer?.map_err(|refusal| anyhow!("the server refuses SYNC, and {command} too: {refusal}"))
}

/// In order. Each has a line such as `db3:keys=5,expires=0`.
fn databases_in_use(connection: &mut Connection) -> Result<Vec<u64>> {
    let info = granted("INFO", connection.info("keyspace"))?;
    let numbers = info.lines().filter_map(|line| line.strip_prefix("db")?.split_once(':')?.0.parse().ok());
    // A proxy may list none.
    Ok(BTreeSet::from_iter(numbers.chain([0])).into_iter().collect())
}

/// The next cursor, and some keys.
fn scan(connection: &mut Connection, cursor: &[u8]) -> Result<(Vec<u8>, Vec<Vec<u8>>)> {
    let string = |connection: &mut Connection| granted("SCAN", connection.string())?.context(NOT_REDIS);
    connection.send(&[b"SCAN", cursor, b"COUNT", b"1000"]);
    ensure!(granted("SCAN", connection.number(b'*'))? == 2, NOT_REDIS);
    let (cursor, count) = (string(connection)?, granted("SCAN", connection.number(b'*'))?);
    Ok((cursor, (0..count).map(|_| string(connection)).collect::<Result<_>>()?))
}

fn copy_keys(connection: &mut Connection, keys: &[Vec<u8>], writer: &mut Writer<File>) -> Result<()> {
    for key in keys {
        connection.send(&[b"PTTL", key]);
        connection.send(&[b"DUMP", key]);
    }
    for key in keys {
        let mut copy = || {
            let millis_left = granted("PTTL", connection.number(b':'))?;
            // Counted from after the answer, a deadline may come a little late, but never early.
            let now = jiff::Timestamp::now().as_millisecond();
            let deadline = (millis_left >= 0).then(|| now.saturating_add(millis_left).unsigned_abs());
            match granted("DUMP", connection.string())? {
                Some(payload) if millis_left >= -1 => Ok(writer.add_payload(key, deadline, &payload)?),
                // It has been deleted, or has expired, since the scan.
                _ => anyhow::Ok(()),
            }
        };
        copy().with_context(|| format!("cannot copy the key \"{}\"", OneLine(key)))?;
    }
    Ok(())
}
