//! Compares the commands that redis-server lists with gmu's. Those that gmu lacks must be the manual's table of them.

use std::collections::BTreeSet;

use crate::cluster::Cluster;
use crate::resp::Resp;
use crate::setting;

const MANUAL: &str = include_str!("../../../docs/reference/redis.md");

fn names(side: &mut Resp) -> BTreeSet<String> {
    side.call(&["COMMAND", "LIST"]).items().iter().map(ToString::to_string).collect()
}

/// The names in the table's first column, as Redis lists them: `CLIENT PAUSE` is `client|pause`.
fn documented() -> BTreeSet<String> {
    let (_, section) = MANUAL.split_once("\n## What gmu lacks\n").expect("the manual has that section");
    let rows =
        section.lines().take_while(|line| !line.starts_with("## ")).filter(|line| line.starts_with("| `"));
    let names = rows.flat_map(|row| row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2));
    names.map(|name| name.to_lowercase().replace(' ', "|")).collect()
}

/// gmu lists no subcommands, so this sends one, with as many arguments as Redis asks for.
fn has_subcommand(node: &str, redis: &mut Resp, name: &str) -> bool {
    let arity = redis.call(&["COMMAND", "INFO", name]).items().remove(0).items().remove(1).to_string();
    let mut words = Vec::from_iter(name.split('|'));
    words.resize(arity.trim_start_matches('-').parse().unwrap(), "x");
    !Resp::connect(node).call(&words).to_string().contains("unknown subcommand")
}

#[test]
fn the_manual_names_exactly_the_commands_that_gmu_lacks() {
    let (cluster, mut redis) = (Cluster::single(), Resp::connect(setting("REDIS_ADDRESS")));
    let (ours, mut lacking) = (names(&mut Resp::connect(&cluster.nodes[0])), names(&mut redis));
    // A command that is lacking as a whole stands for its subcommands.
    lacking.retain(|name| match name.split_once('|') {
        None => !ours.contains(name),
        Some((command, _)) => ours.contains(command) && !has_subcommand(&cluster.nodes[0], &mut redis, name),
    });
    let differing = Vec::from_iter(lacking.symmetric_difference(&documented()).cloned());
    assert!(differing.is_empty(), "mend \"What gmu lacks\" in docs/reference/redis.md for {differing:?}");
}
