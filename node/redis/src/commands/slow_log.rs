//! SLOWLOG. Its entries have keys and values of every database, so it is for admins.

use bytes::Bytes;
use gmu_host::security::Role;

use super::upper;
use crate::Server;
use crate::activity::SlowEntry;
use crate::db::Client;
use crate::fault::{CommandResult, Fault};
use crate::numbers::parse_integer;
use crate::reply::Reply;

const USUAL_COUNT: i64 = 10;

pub fn slow_log(server: &Server, client: &mut Client, arguments: &[Bytes]) -> CommandResult {
    client.grant(server)?.require_everywhere(Role::Admin)?;
    let entries = &mut server.activity.slow_log.lock().entries;
    match (&upper(&arguments[0])[..], &arguments[1..]) {
        (b"LEN", []) => Ok(entries.len().into()),
        (b"RESET", []) => {
            entries.clear();
            Ok(Reply::OK)
        }
        (b"GET", count @ ([] | [_])) => {
            match count.first().map_or(Some(USUAL_COUNT), |word| parse_integer(word)) {
                Some(count @ -1..) => Ok(entries.iter().take(count as usize).map(describe).collect()),
                _ => Err(Fault::err("count should be greater than or equal to -1")),
            }
        }
        (known @ (b"LEN" | b"RESET" | b"GET"), _) => Err(Fault::subcommand_arity("slowlog", known)),
        _ => Err(Fault::subcommand("SLOWLOG", &arguments[0])),
    }
}

fn describe(entry: &SlowEntry) -> Reply {
    Reply::Array(vec![
        entry.id.into(),
        entry.unix_seconds.into(),
        (entry.took.as_micros() as u64).into(),
        entry.words.iter().cloned().collect(),
        entry.address.clone().into(),
        entry.client_name.clone().into(),
    ])
}
