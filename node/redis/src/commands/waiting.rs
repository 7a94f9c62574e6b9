//! Which commands block, on which keys, and for how long.
//!
//! Such a command itself never waits. With nothing to take it replies nil and writes nothing, which is all that it does
//! in a MULTI. On its own, its connection runs it again whenever one of its keys changes.

use std::time::Duration;

use bytes::Bytes;
use gmu_engine::{Database, Key};

use super::streams::ReadOptions;
use super::{Call, table};
use crate::fault::{CommandResult, Fault};
use crate::numbers::{parse_double, parse_integer};

/// Far enough for anyone, and near enough that no clock overflows.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(100 * 365 * 86_400);

/// What a blocking command waits for.
pub struct Wait {
    pub keys: Vec<Key>,
    /// None means for ever.
    pub timeout: Option<Duration>,
    /// What it finds is gone for other waiters.
    pub takes: bool,
}

pub fn timeout_in_seconds(word: &[u8]) -> CommandResult<Option<Duration>> {
    let seconds =
        parse_double(word).ok_or(Fault::error_reply("ERR timeout is not a float or out of range"))?;
    timeout((seconds * 1000.0).ceil() as i64)
}

pub fn timeout_in_millis(word: &[u8]) -> CommandResult<Option<Duration>> {
    timeout(parse_integer(word).ok_or(Fault::error_reply("ERR timeout is not an integer or out of range"))?)
}

fn timeout(millis: i64) -> CommandResult<Option<Duration>> {
    match millis {
        ..0 => Err(Fault::err("timeout is negative")),
        0 => Ok(None),
        i64::MAX => Err(Fault::err("timeout is out of range")),
        _ => Ok(Some(Duration::from_millis(millis as u64).min(LONGEST_TIMEOUT))),
    }
}

impl Call {
    /// None if it does not block, or if its timeout is bad.
    pub fn wait(&self, database: Database) -> Option<Wait> {
        let (arguments, name) = (self.arguments(), self.name());
        let last = || timeout_in_seconds(arguments.last()?).ok();
        let (timeout, key_count) = match name {
            "blpop" | "brpop" | "bzpopmin" | "bzpopmax" => (last()?, usize::MAX),
            "blmove" | "brpoplpush" => (last()?, 1),
            "blmpop" | "bzmpop" => (timeout_in_seconds(&arguments[0]).ok()?, usize::MAX),
            "xread" | "xreadgroup" => {
                (ReadOptions::parse(arguments, name != "xread").ok()?.block?, usize::MAX)
            }
            _ => return None,
        };
        let keys = self.keys(database).take(key_count).collect();
        Some(Wait { keys, timeout, takes: name != "xread" })
    }

    /// Whether it is an XREAD or XREADGROUP with BLOCK, which a script may not call.
    pub fn has_block_option(&self) -> bool {
        matches!(self.name(), "xread" | "xreadgroup")
            && ReadOptions::name_block(self.arguments(), self.name() != "xread")
    }

    /// XREAD's `$` means a stream's last id when the command arrives, not at each later try. If it has one, this gives
    /// a call whose reply is the words of the same XREAD with those ids filled in.
    pub fn pinning(&self) -> Option<Self> {
        let options = (self.name() == "xread").then(|| ReadOptions::parse(self.arguments(), false))?.ok()?;
        let has_dollar = options.ids.contains(&Bytes::from_static(b"$"));
        has_dollar.then(|| Self { command: &table::PIN_XREAD, words: self.words.clone() })
    }

    /// Prepares it for the tries after the first. As in Redis, an XREAD then waits on if a key gets a value of another
    /// type, where its first try would refuse that key.
    pub fn resume(&mut self) {
        if self.name() == "xread" {
            self.command = &table::RESUME_XREAD;
        }
    }
}
