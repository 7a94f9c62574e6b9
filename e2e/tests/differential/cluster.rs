//! A cluster of the test's own, for a protocol or a size other than the default.

use std::io::{BufRead, BufReader};
use std::process::{Child, ChildStdout, Command, Stdio};

use crate::setting;

pub struct Cluster {
    process: Child,
    /// It stays open, so that the process can go on writing.
    _output: BufReader<ChildStdout>,
    /// The Redis address of each node.
    pub nodes: Vec<String>,
}

impl Cluster {
    /// It has three nodes and a cache member.
    pub fn start(protocol: &str) -> Self {
        // RAM-DUR does not run without its disk.
        let durability = if protocol == "ram-dur" { "sync" } else { "none" };
        Self::start_with(4, &["--durability", durability, "--cache-nodes", "1", "--protocol", protocol])
    }

    pub fn single() -> Self {
        Self::start_with(1, &["--durability", "none", "--nodes", "1"])
    }

    fn start_with(node_count: usize, flags: &[&str]) -> Self {
        let mut process = Command::new(setting("GMU_BINARY"))
            .args(["dev", "--base-port", "0"])
            .args(flags)
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut output = BufReader::new(process.stdout.take().unwrap());
        let greeting = (&mut output).lines().map(Result::unwrap).take_while(|line| !line.contains("Ctrl-C"));
        let nodes = greeting.filter_map(|line| Some(line.split_once("  Redis ")?.1.to_owned())).collect();
        let cluster = Self { process, _output: output, nodes };
        assert_eq!(cluster.nodes.len(), node_count, "the cluster with {flags:?} did not start");
        cluster
    }
}

impl Drop for Cluster {
    /// Asked to stop, `gmu dev` stops its nodes and removes their folder.
    fn drop(&mut self) {
        Command::new("kill").arg(self.process.id().to_string()).status().unwrap();
        self.process.wait().unwrap();
    }
}
