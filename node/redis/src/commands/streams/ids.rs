//! The ways in which commands write the ids of entries.

use bytes::Bytes;
use gmu_collections::EntryId;

use crate::fault::{CommandResult, Fault};
use crate::reply::Reply;

const INVALID: Fault = Fault::error_reply("ERR Invalid stream ID specified as stream command argument");

pub fn half(digits: &[u8]) -> CommandResult<u64> {
    str::from_utf8(digits).ok().and_then(|text| text.parse().ok()).ok_or(INVALID)
}

fn with_default(word: &[u8], missing_sequence: u64) -> CommandResult<EntryId> {
    match word.iter().position(|&byte| byte == b'-') {
        Some(dash) => Ok(EntryId { millis: half(&word[..dash])?, sequence: half(&word[dash + 1..])? }),
        None => Ok(EntryId { millis: half(word)?, sequence: missing_sequence }),
    }
}

/// `5-1`, or `5` for `5-0`.
pub fn exact(word: &[u8]) -> CommandResult<EntryId> {
    with_default(word, 0)
}

pub fn all_exact(words: &[Bytes]) -> CommandResult<Vec<EntryId>> {
    words.iter().map(|word| exact(word)).collect()
}

/// Also `-` for the least id, and `+` for the greatest.
pub fn or_extreme(word: &[u8], missing_sequence: u64) -> CommandResult<EntryId> {
    match word {
        b"-" => Ok(EntryId::MIN),
        b"+" => Ok(EntryId::MAX),
        _ => with_default(word, missing_sequence),
    }
}

/// The first id of a range. After `(`, the id that is given is left out.
pub fn start(word: &[u8]) -> CommandResult<EntryId> {
    let Some(excluded) = word.strip_prefix(b"(") else { return or_extreme(word, 0) };
    exact(excluded)?.next().ok_or(Fault::error_reply("ERR invalid start ID for the interval"))
}

/// The last id of a range.
pub fn end(word: &[u8]) -> CommandResult<EntryId> {
    let Some(excluded) = word.strip_prefix(b"(") else { return or_extreme(word, u64::MAX) };
    with_default(excluded, u64::MAX)?
        .previous()
        .ok_or(Fault::error_reply("ERR invalid end ID for the interval"))
}

impl From<EntryId> for Reply {
    fn from(id: EntryId) -> Self {
        id.to_string().into()
    }
}
