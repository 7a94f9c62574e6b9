//! Commands that describe the server. Each node presents the whole store as one standalone Redis.

use bytes::Bytes;
use gmu_engine::Host;
use gmu_engine::limits::MAX_VALUE_BYTES;
use gmu_host::listen::MAX_CONNECTIONS;
use gmu_intent::Durability;

use super::table::{COMMANDS, find};
use super::{Access, Command, Keys, upper};
use crate::Server;
use crate::db::Client;
use crate::fault::{CommandResult, Fault};
use crate::glob::Glob;
use crate::reply::Reply;

/// The release whose commands these are. Clients choose their features by it.
pub const REDIS_VERSION: &str = "7.0.0";

type Line<'a> = (&'a str, &'a dyn std::fmt::Display);

pub fn info(server: &Server, _: &mut Client, arguments: &[Bytes]) -> CommandResult {
    let (status, uptime) = (server.handle.status(), server.started.elapsed().as_secs());
    let (memory, is_loading) = (&status.memory, server.handle.reader().is_none());
    let sections: [(&str, &[Line<'_>]); 6] = [
        (
            "Server",
            &[
                ("redis_version", &REDIS_VERSION),
                ("redis_mode", &"standalone"),
                ("gmu_version", &status.version),
                ("gmu_node", &status.name),
                ("process_id", &std::process::id()),
                ("tcp_port", &server.port),
                ("uptime_in_seconds", &uptime),
            ],
        ),
        ("Clients", &[("connected_clients", &server.slots.count()), ("maxclients", &MAX_CONNECTIONS)]),
        (
            "Memory",
            &[
                ("used_memory", &memory.data_bytes),
                ("maxmemory", &memory.data_limit_bytes),
                ("maxmemory_policy", &"noeviction"),
            ],
        ),
        ("Persistence", &[("loading", &u8::from(is_loading))]),
        ("Replication", &[("role", &"master"), ("connected_slaves", &0)]),
        ("Cluster", &[("cluster_enabled", &0)]),
    ];
    let is_wanted = |title: &str| {
        let names = [title, "all", "default", "everything"];
        arguments.is_empty()
            || arguments
                .iter()
                .any(|word| names.iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes())))
    };
    let texts = sections.iter().filter(|(title, _)| is_wanted(title)).map(|(title, lines)| {
        lines.iter().fold(format!("# {title}\r\n"), |text, (name, value)| format!("{text}{name}:{value}\r\n"))
    });
    Ok(Reply::Text(texts.collect::<Vec<_>>().join("\r\n")))
}

pub fn time(server: &Server, _: &mut Client, _: &[Bytes]) -> CommandResult {
    let micros = server.handle.unix_micros();
    Ok([micros / 1_000_000, micros % 1_000_000].iter().map(u64::to_string).collect())
}

pub fn role(_: &Server, _: &mut Client, _: &[Bytes]) -> CommandResult {
    Ok(Reply::Array(vec!["master".into(), Reply::Integer(0), Reply::Array(Vec::new())]))
}

pub fn cluster(_: &Server, _: &mut Client, _: &[Bytes]) -> CommandResult {
    Err(Fault::err("This instance has cluster support disabled"))
}

pub fn config(server: &Server, _: &mut Client, arguments: &[Bytes]) -> CommandResult {
    let patterns = match (&upper(&arguments[0])[..], &arguments[1..]) {
        (b"GET", []) => return Err(Fault::arity("config|get")),
        (b"GET", patterns) => patterns.iter().map(|pattern| pattern.to_ascii_lowercase()).collect::<Vec<_>>(),
        _ => return Err(Fault::subcommand("CONFIG", &arguments[0])),
    };
    let globs = patterns.iter().map(|pattern| Glob::new(pattern)).collect::<CommandResult<Vec<_>>>()?;
    let status = server.handle.status();
    let settings = [
        ("appendonly", if status.durability == Durability::None { "no" } else { "yes" }.to_owned()),
        ("databases", 1.to_string()),
        ("maxclients", MAX_CONNECTIONS.to_string()),
        ("maxmemory", status.memory.data_limit_bytes.to_string()),
        ("maxmemory-policy", "noeviction".to_owned()),
        ("notify-keyspace-events", String::new()),
        ("proto-max-bulk-len", MAX_VALUE_BYTES.to_string()),
        ("save", String::new()),
        ("timeout", 0.to_string()),
    ];
    Ok(Reply::map(
        settings
            .into_iter()
            .filter(|(name, _)| globs.iter().any(|glob| glob.matches(name.as_bytes()) == Ok(true))),
    ))
}

pub fn command(_: &Server, _: &mut Client, arguments: &[Bytes]) -> CommandResult {
    let subcommand = arguments.first().map_or(b"INFO".to_vec(), |word| upper(word));
    let named: Vec<Option<&Command>> = match arguments {
        [] | [_] => COMMANDS.iter().map(Some).collect(),
        [_, names @ ..] => names.iter().take(COMMANDS.len()).map(|name| find(name)).collect(),
    };
    match &subcommand[..] {
        b"COUNT" => Ok(COMMANDS.len().into()),
        b"LIST" if arguments.len() == 1 => Ok(COMMANDS.iter().map(|command| command.name).collect()),
        b"INFO" => Ok(named.into_iter().map(|command| command.map(describe)).collect()),
        b"DOCS" => Ok(Reply::map(named.into_iter().flatten().map(|command| (command.name, documentation())))),
        _ => Err(Fault::subcommand("COMMAND", &arguments[0])),
    }
}

/// redis-cli needs a group for each command.
fn documentation() -> Reply {
    Reply::map([
        ("summary", "As in Redis 7, but for the differences in gmu's manual"),
        ("since", REDIS_VERSION),
        ("group", "generic"),
    ])
}

fn describe(command: &Command) -> Reply {
    let (first, last, step) = match command.keys {
        Keys::Leading(0) | Keys::Counted => (0, 0, 0),
        Keys::Leading(count) => (1, count as i64, 1),
        Keys::Every(step) => (1, -1, step as i64),
    };
    let flags = [
        ("write", command.access.writes()),
        ("readonly", matches!(command.access, Access::Read | Access::List)),
        ("noscript", !command.access.suits_scripts()),
        ("movablekeys", matches!(command.keys, Keys::Counted)),
    ];
    let flags = flags.into_iter().filter(|(_, holds)| *holds).map(|(flag, _)| Reply::status(flag)).collect();
    let mut parts = vec![command.name.into(), command.arity.into(), flags];
    parts.extend([first, last, step].map(Reply::Integer));
    // Its categories, tips, key specifications and subcommands.
    parts.resize(10, Reply::Array(Vec::new()));
    Reply::Array(parts)
}
