//! One page of a scan, read at a replica.

use std::ops::Bound;

use itertools::Itertools;

use super::replica::{Blocked, Replica};
use crate::Error;
use crate::clock::{Snapshot, VectorClock};
use crate::ids::PartitionId;
use crate::key::{Key, Space};
use crate::limits::{PAGE_BYTES, PAGE_KEYS};
use crate::message::Answer;
use crate::sets::PartitionSet;
use crate::store::Shard;
use crate::time::Time;
use crate::version::Version;

pub(super) fn read_page(
    replica: &Replica,
    partitions: PartitionSet,
    prefix: &[u8],
    after: Option<&Key>,
    snapshot: &Snapshot,
    now: Time,
) -> Result<Answer, Blocked> {
    let epoch = replica.epoch();
    let in_range = |key: &Key| {
        partitions.contains(key.partition()) && key.is_in(Space::User) && key.as_bytes().starts_with(prefix)
    };
    if let Some(partition) = replica.held.iter().filter(|(key, _)| in_range(key)).map(|(_, &p)| p).min() {
        return Err(Error::PartitionUnavailable(partition.0).into());
    }
    let mut seen = VectorClock::default();
    let mut see = |version: &Version| version.clock(epoch).into_iter().for_each(|clock| seen.merge(clock));
    let shards: Vec<_> =
        partitions.iter().map(|partition| (partition, replica.shards[partition].read())).collect();
    for (partition, shard) in &shards {
        replica.check_lease(*partition, now)?;
        check_settled(shard, snapshot.clock[replica.me], in_range)?;
        see(shard.absent(epoch, snapshot)?);
    }
    let keys = shards.iter().map(|(partition, shard)| {
        let slots = shard.newest_from(start(*partition, prefix, after));
        slots.take_while(|(key, _)| in_range(key)).map(move |(key, newest)| (key, newest, shard))
    });
    let (mut rows, mut bytes, mut resume_after) = (Vec::new(), 0, None);
    for (visited, (key, newest, shard)) in keys.kmerge_by(|a, b| a.0.as_bytes() < b.0.as_bytes()).enumerate()
    {
        let version =
            if newest.is_visible(epoch, snapshot) { newest } else { shard.visible(key, epoch, snapshot)?.0 };
        see(version);
        bytes += key.as_bytes().len() + version.value_bytes();
        rows.extend(version.clone().into_stored().map(|stored| (key.clone(), stored)));
        if bytes >= PAGE_BYTES || visited + 1 >= PAGE_KEYS {
            resume_after = Some(key.clone());
            break;
        }
    }
    Ok(Answer::Page { rows, seen, resume_after })
}

/// Waits for the prepared commits that may belong in the snapshot.
fn check_settled(shard: &Shard, frozen_at: u64, in_range: impl Fn(&Key) -> bool) -> Result<(), Blocked> {
    let undecided = shard.pending.iter().filter(|&(key, &proposal)| proposal <= frozen_at && in_range(key));
    undecided.map(|(key, _)| key).min().map_or(Ok(()), |key| Err(Blocked::Writer(key.clone())))
}

fn start(partition: PartitionId, prefix: &[u8], after: Option<&Key>) -> Bound<Key> {
    match after {
        Some(after) => Bound::Excluded(Key::within(partition, Space::User, after.as_bytes())),
        None => Bound::Included(Key::within(partition, Space::User, prefix)),
    }
}
