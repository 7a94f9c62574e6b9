//! Kills, limping nodes and scaling, without end.
//!
//! Node 0 is never killed, since a restart would hide a leak. And no two nodes fail at once: the change feed is kept
//! in memory, so it need not outlast the failure of both replicas of a key.

use std::ops::Range;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use tokio::time::sleep;

use crate::cluster::Cluster;
use crate::links::MOST_NODES;

const FEWEST_NODES: usize = 3;

#[derive(Clone, Copy)]
enum Fault {
    Kill,
    Limp,
    Scale,
}

/// Each round has these in a new order, and so ends with as many nodes as it began with.
const ROUND: [Fault; 4] = [Fault::Kill, Fault::Limp, Fault::Scale, Fault::Scale];

pub struct Faults {
    began: Instant,
    random: fastrand::Rng,
    rest_of_round: Vec<Fault>,
    /// The kinds of fault since the cluster was last whole.
    struck: Vec<&'static str>,
}

impl Faults {
    pub fn new(seed: u64) -> Self {
        let random = fastrand::Rng::with_seed(seed);
        Self { began: Instant::now(), random, rest_of_round: Vec::new(), struck: Vec::new() }
    }

    /// Returns when the cluster is whole again, with the kinds of fault that have struck.
    pub async fn strike(&mut self, cluster: &mut Cluster) -> Vec<&'static str> {
        if self.rest_of_round.is_empty() {
            self.rest_of_round.extend(ROUND);
            self.random.shuffle(&mut self.rest_of_round);
        }
        match self.rest_of_round.pop().unwrap() {
            Fault::Kill => self.kill(cluster).await,
            Fault::Limp => self.limp(cluster).await,
            Fault::Scale => self.scale(cluster).await,
        }
        cluster.whole().await;
        std::mem::take(&mut self.struck)
    }

    async fn kill(&mut self, cluster: &mut Cluster) {
        let victim = self.random.usize(1..cluster.intent.members.len());
        self.note("kill", format!("node {victim}"));
        cluster.end(victim, Signal::KILL).await;
        // It may be back before the failover, or after it.
        self.wait(0..5000).await;
        cluster.run(victim);
    }

    /// Each stall is shorter than a failover.
    async fn limp(&mut self, cluster: &Cluster) {
        let victim = self.random.usize(..cluster.intent.members.len());
        self.note("limp", format!("node {victim}"));
        for _ in 0..self.random.usize(4..10) {
            cluster.signal(victim, Signal::STOP);
            self.wait(300..1800).await;
            cluster.signal(victim, Signal::CONT);
            self.wait(50..400).await;
        }
    }

    /// Every other time, on average, a node is killed while the partitions move.
    async fn scale(&mut self, cluster: &mut Cluster) {
        let before = cluster.intent.members.len();
        let after =
            if before > FEWEST_NODES { FEWEST_NODES } else { self.random.usize(before + 1..=MOST_NODES) };
        self.note(if after > before { "scale out" } else { "scale in" }, format!("{after} nodes"));
        cluster.scale(after);
        if self.random.bool() {
            self.wait(0..1500).await;
            self.kill(cluster).await;
        }
    }

    fn note(&mut self, kind: &'static str, detail: String) {
        println!("{:>8.1?} {kind}: {detail}", self.began.elapsed());
        self.struck.push(kind);
    }

    async fn wait(&mut self, millis: Range<u64>) {
        sleep(Duration::from_millis(self.random.u64(millis))).await;
    }
}

/// Removes each drained node with its disk, as the operator does. Their part of the change feed goes with them, so
/// those who follow it must have caught up.
pub async fn remove_drained(cluster: &mut Cluster) {
    while cluster.intent.members.pop_if(|member| member.draining).is_some() {
        let node = cluster.intent.members.len();
        cluster.end(node, Signal::TERM).await;
        cluster.wipe(node);
        cluster.publish();
        cluster.whole().await;
    }
}
