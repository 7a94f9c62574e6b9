//! Gives real nodes changed and forged tokens, cursors and counters. A node must answer each, and go on serving.

mod cursors;
mod scans;
mod sessions;
mod streams;

use std::fs;
use std::time::Duration;

use gmu_fuzz::{Rng, number};

use crate::rig::Cluster;

/// The flags of a cluster for each kind of clock.
const CLUSTERS: [&[&str]; 3] = [&["--protocol", "gmu"], &["--protocol", "score"], &["--protocol", "ram-dur"]];
/// No cluster of a test has this epoch.
const FAR_EPOCH: u64 = 1000;
/// A node waits seconds for an epoch that it lacks. The tests give up after this.
const BRIEF_WAIT: Duration = Duration::from_millis(20);

/// The real number, one close to it, or any.
fn forged(real: u64, rng: &mut Rng) -> u64 {
    match rng.u8(..4) {
        0 => number(rng),
        1 => real.wrapping_add_signed(rng.i64(-3..=3)),
        _ => real,
    }
}

/// The real epoch, an earlier one, or a far one.
fn forged_epoch(real: u64, rng: &mut Rng) -> u64 {
    match rng.u8(..16) {
        0 => number(rng).max(FAR_EPOCH),
        1 | 2 => rng.u64(..real),
        _ => real,
    }
}

/// In a build for tests, a panic ends only its task.
fn assert_no_panic(cluster: &Cluster) {
    for node in cluster.nodes() {
        let log = fs::read_to_string(cluster.folder().join(format!("{}.log", node.name))).unwrap();
        assert!(!log.contains("panicked"), "{log}");
    }
}
