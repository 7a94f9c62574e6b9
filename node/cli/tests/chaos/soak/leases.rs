//! Default reads of keys that are seldom written. They must come from leases, and miss no acknowledged write.
//!
//! A write is an increment, so one that takes effect late cannot make a key's value fall.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use gmu_client::NodeStatus;

use super::roaming::{Roaming, number};
use super::workers::{Run, Workers};
use crate::links::Addresses;

pub const READS: &str = "leased keys read";
const WRITES: &str = "leased keys written";
const KEYS: usize = 24;
const KEYS_PER_READ: usize = 12;
const READERS: usize = 4;
const READ_PACE: Duration = Duration::from_millis(30);
const WRITE_PACE: Duration = Duration::from_millis(200);

/// The last acknowledged value of each key.
type Acknowledged = [AtomicU64; KEYS];

fn name(key: usize) -> String {
    format!("leased {key}")
}

pub fn start(addresses: Addresses, workers: &mut Workers) {
    let acknowledged = Arc::new(Acknowledged::default());
    for _ in 0..READERS {
        let acknowledged = acknowledged.clone();
        workers.spawn(&[READS], move |run| {
            let mut client = Roaming::new(addresses);
            while run.next_tick(READ_PACE).is_some() {
                read(&mut client, &fastrand::choose_multiple(0..KEYS, KEYS_PER_READ), &acknowledged, run);
            }
        });
    }
    workers.spawn(&[WRITES], move |run| write(addresses, &acknowledged, run));
}

/// A lease that outlives a write may do so only briefly. So a second client reads the key right after each write.
fn write(addresses: Addresses, acknowledged: &Acknowledged, run: &Run) {
    let (mut writer, mut reader) = (Roaming::new(addresses), Roaming::new(addresses));
    while run.next_tick(WRITE_PACE).is_some() {
        let key = fastrand::usize(..KEYS);
        read(&mut reader, &[key], acknowledged, run);
        if let Some(reply) = writer.once(&["INCR", &name(key)]) {
            acknowledged[key].store(number(&reply), SeqCst);
            read(&mut reader, &[key], acknowledged, run);
            run.count(WRITES, 1);
        }
    }
}

fn read(client: &mut Roaming, keys: &[usize], acknowledged: &Acknowledged, run: &Run) {
    let floors = Vec::from_iter(keys.iter().map(|&key| acknowledged[key].load(SeqCst)));
    let command = if keys.len() == 1 { "GET" } else { "MGET" };
    let words = Vec::from_iter([command.to_owned()].into_iter().chain(keys.iter().copied().map(name)));
    let Some(reply) = client.once(&words) else { return };
    let values = if keys.len() == 1 { vec![reply] } else { reply.items() };
    assert_eq!(values.len(), keys.len());
    for ((&key, floor), value) in keys.iter().zip(floors).zip(values.iter().map(number)) {
        assert!(value >= floor, "{} read as {value} after {floor} was acknowledged", name(key));
    }
    run.count(READS, keys.len());
}

/// The sum of `gmu_cache_hits_total{level="fresh"}`. Without leases it hardly rises.
pub fn hits(statuses: &[NodeStatus]) -> u64 {
    statuses.iter().filter_map(|status| status.cache_reads.hits.get("fresh")).sum()
}

/// With two copies, a node lacks at least a third of the keys. Half of those reads must hit, which is far more than
/// the other workloads add to the nodes' count.
pub fn check_hits(hits: u64, reads: u64) {
    assert!(hits > reads / 6, "only {hits} of {reads} reads hit a lease");
}
