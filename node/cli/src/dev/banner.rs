//! What `gmu dev` prints when the cluster is ready.

use std::{
    env,
    io::{self, Write},
};

use super::{settings::DEFAULT_BASE_PORT, supervisor::Supervisor};
use crate::output::counted;

pub fn print(supervisor: &Supervisor, is_temporary: bool) -> io::Result<()> {
    let (nodes, settings, folder) = (supervisor.wanted(), &supervisor.settings, supervisor.folder.path());
    let storage_nodes = nodes.len() - settings.cache_nodes;
    let strategy = if settings.rules.is_ram_dur() {
        String::new()
    } else {
        format!(", cache strategy {:?}", settings.cache.strategy)
    };
    let mut out = io::stdout().lock();
    writeln!(
        out,
        "gmu is ready: {}, protocol {}, replication factor {}, durability {:?}{strategy}\n",
        counted(storage_nodes as u64, "node"),
        settings.rules,
        settings.copies(storage_nodes),
        settings.durability,
    )?;
    for node in &nodes {
        writeln!(out, "  {}  gRPC {}  HTTP {}  Redis {}", node.name, node.grpc, node.http, node.resp)?;
    }
    writeln!(out, "\nStatus page: http://{}/", nodes[0].http)?;
    let fate = if is_temporary { " (deleted at the end; pass --data-dir to keep it)" } else { "" };
    writeln!(out, "Data and logs: {}{fate}\n\nTry, in another terminal:\n", folder.display())?;

    let (gmu, first, last) = (program(), &nodes[0], &nodes[nodes.len() - 1]);
    if settings.base_port != DEFAULT_BASE_PORT {
        writeln!(out, "  export GMU_ENDPOINT={}", first.grpc)?;
    }
    writeln!(out, "  {gmu} put greeting hello\n  {gmu} get greeting")?;
    writeln!(out, "  curl http://{}/v1/kv/greeting", last.http)?;
    writeln!(out, "  redis-cli -p {} get greeting\n  {gmu} status", last.resp.port())?;
    let folder = quoted(&folder.to_string_lossy());
    writeln!(out, "  {gmu} dev scale {} --data-dir {folder}\n\nCtrl-C stops the cluster.", storage_nodes + 1)
}

/// As it was called, because after `cargo run` it is not on the PATH.
fn program() -> String {
    env::args_os().next().map_or("gmu".to_owned(), |program| quoted(&program.to_string_lossy()))
}

fn quoted(word: &str) -> String {
    if word.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c)) {
        word.to_owned()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
