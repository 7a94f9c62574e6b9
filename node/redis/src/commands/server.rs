//! Commands that describe the server. Each node presents the whole store as one standalone Redis.

use bytes::Bytes;
use gmu_engine::Host;
use gmu_engine::node::PartitionId;
use gmu_host::bus::Sort;

use super::table::{all, find};
use super::{Access, Command, upper};
use crate::Server;
use crate::db::Client;
use crate::fault::{CommandResult, Fault};
use crate::numbers::{integer, parse_integer};
use crate::reply::Reply;

/// Clients choose their features by it, and redis-py keeps a cache only from this release on.
pub const REDIS_VERSION: &str = "7.4.0";
/// The release whose commands these are.
const COMMANDS_VERSION: &str = "7.0.0";

type Line<'a> = (&'a str, &'a dyn std::fmt::Display);

pub fn info(server: &Server, _: &mut Client, arguments: &[Bytes]) -> CommandResult {
    let (status, uptime) = (server.handle.status(), server.started.elapsed().as_secs());
    let (memory, is_loading) = (&status.memory, server.handle.reader().is_none());
    let (metrics, bus) = (&server.handle.services().metrics, &server.handle.services().bus);
    let sections: [(&str, &[Line<'_>]); 7] = [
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
                ("uptime_in_days", &(uptime / 86_400)),
            ],
        ),
        (
            "Clients",
            &[
                ("connected_clients", &server.slots.count()),
                ("maxclients", &server.slots.limit),
                ("blocked_clients", &metrics.blocked_clients.get()),
                ("tracking_clients", &metrics.tracking_clients.get()),
                ("pubsub_clients", &metrics.channel_subscribers.get()),
            ],
        ),
        (
            "Memory",
            &[
                ("used_memory", &memory.data_bytes),
                ("used_memory_human", &format!("{:.2}M", memory.data_bytes as f64 / f64::from(1 << 20))),
                ("maxmemory", &memory.data_limit_bytes),
                ("maxmemory_policy", &"noeviction"),
            ],
        ),
        ("Persistence", &[("loading", &u8::from(is_loading))]),
        (
            "Stats",
            &[
                ("total_connections_received", &server.slots.total()),
                ("rejected_connections", &metrics.refused_connections.get()),
                ("pubsub_channels", &bus.count_names(Sort::Channel)),
                ("pubsub_patterns", &bus.count_names(Sort::Pattern)),
                ("pubsubshard_channels", &bus.count_names(Sort::ShardChannel)),
                ("tracking_total_items", &metrics.tracked_keys.get()),
                ("client_output_buffer_limit_disconnections", &metrics.dropped_subscribers.get()),
            ],
        ),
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
        _ => Err(Fault::subcommand("COMMAND", &arguments[0])),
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
