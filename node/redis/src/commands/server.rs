//! Commands that describe the server. Each node presents the whole store as one standalone Redis.

use bytes::Bytes;
use gmu_engine::Host;
use gmu_engine::node::PartitionId;

use super::table::{all, find};
use super::{Access, Call, Command, Uncallable, upper};
use crate::Server;
use crate::db::Client;
use crate::fault::{CommandResult, Fault};
use crate::numbers::{integer, parse_integer};
use crate::reply::Reply;

/// Clients choose their features by it, and redis-py keeps a cache only from this release on.
pub const REDIS_VERSION: &str = "7.4.0";
/// The release whose commands these are.
const COMMANDS_VERSION: &str = "7.0.0";

pub fn time(server: &Server, _: &mut Client, _: &[Bytes]) -> CommandResult {
    let micros = server.handle.unix_micros();
    Ok([micros / 1_000_000, micros % 1_000_000].iter().map(u64::to_string).collect())
}

pub fn role(_: &Server, _: &mut Client, _: &[Bytes]) -> CommandResult {
    Ok(Reply::Array(vec!["master".into(), Reply::Integer(0), Reply::Array(Vec::new())]))
}

/// A write is on its copies before it is acknowledged, so there is nothing to wait for. The answer is the number of
/// further copies that every key has.
pub fn wait(server: &Server, _: &mut Client, arguments: &[Bytes]) -> CommandResult {
    integer(&arguments[0])?;
    match parse_integer(&arguments[1]) {
        None => return Err(Fault::err("timeout is not an integer or out of range")),
        Some(..0) => return Err(Fault::err("timeout is negative")),
        Some(_) => {}
    }
    let copies = if server.handle.with_intent(|intent| intent.rules.is_ram_dur()) {
        let view = server.handle.status().view;
        view.map(|view| view.members.iter().filter(|core| core.partitions > 0).count() / 2 + 1)
    } else {
        let reader = server.handle.reader();
        reader.and_then(|it| PartitionId::all().map(|partition| it.view().holders(partition).len()).min())
    };
    Ok(copies.unwrap_or(0).saturating_sub(1).into())
}

pub fn cluster(_: &Server, _: &mut Client, _: &[Bytes]) -> CommandResult {
    Err(Fault::err("This instance has cluster support disabled"))
}

pub fn command(_: &Server, _: &mut Client, arguments: &[Bytes]) -> CommandResult {
    let subcommand = arguments.first().map_or(b"INFO".to_vec(), |word| upper(word));
    let named: Vec<Option<&Command>> = match arguments {
        [] | [_] => all().map(Some).collect(),
        [_, names @ ..] => names.iter().take(all().count()).map(|name| find(name)).collect(),
    };
    match &subcommand[..] {
        b"COUNT" => Ok(all().count().into()),
        b"LIST" if arguments.len() == 1 => Ok(all().map(|command| command.name).collect()),
        b"INFO" => Ok(named.into_iter().map(|command| command.map(describe)).collect()),
        b"DOCS" => Ok(Reply::map(named.into_iter().flatten().map(|command| (command.name, documentation())))),
        b"GETKEYS" if arguments.len() < 3 => Err(Fault::arity("command|getkeys")),
        b"GETKEYS" => keys_named_in(&arguments[1..]),
        _ => Err(Fault::subcommand("COMMAND", &arguments[0])),
    }
}

fn keys_named_in(words: &[Bytes]) -> CommandResult {
    let call = Call::new(words.to_vec()).map_err(|cause| match cause {
        Uncallable::Unknown(_) => Fault::err("Invalid command specified"),
        Uncallable::Arity(..) => Fault::err("Invalid number of arguments specified for command"),
    })?;
    match call.named_keys() {
        None if call.runs_script() => Ok(Reply::Array(Vec::new())),
        None => Err(Fault::err("Invalid arguments specified for command")),
        Some(keys) if keys.is_empty() => Err(Fault::err("The command has no key arguments")),
        Some(keys) => Ok(keys.into_iter().cloned().collect()),
    }
}

/// redis-cli needs a group for each command.
fn documentation() -> Reply {
    Reply::map([
        ("summary", "As in Redis 7, but for the differences in gmu's manual"),
        ("since", COMMANDS_VERSION),
        ("group", "generic"),
    ])
}

fn describe(command: &Command) -> Reply {
    let places = command.keys.fixed_places();
    let flags = [
        ("write", command.access.writes()),
        ("readonly", matches!(command.access, Access::Read | Access::List)),
        ("noscript", !command.suits_scripts()),
        ("movablekeys", places.is_none()),
    ];
    let flags = flags.into_iter().filter(|(_, holds)| *holds).map(|(flag, _)| Reply::status(flag)).collect();
    let mut parts = vec![command.name.into(), command.arity.into(), flags];
    parts.extend(places.unwrap_or_default().map(Reply::Integer));
    // Its categories, tips, key specifications and subcommands.
    parts.resize(10, Reply::Array(Vec::new()));
    Reply::Array(parts)
}
