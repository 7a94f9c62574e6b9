//! One page of a scan, read at a replica.

use itertools::Itertools;

use super::replica::{Blocked, Replica};
use crate::Error;
use crate::clock::{Snapshot, VectorClock};
use crate::key::Key;
use crate::limits::{PAGE_BYTES, PAGE_KEYS};
use crate::message::Answer;
use crate::range::Range;
use crate::time::Time;
use crate::version::Version;

pub(crate) fn read_page(
    replica: &Replica,
    range: &Range,
    with_bytes: bool,
    snapshot: &Snapshot,
    now: Time,
) -> Result<Answer, Blocked> {
    let (epoch, needed) = (replica.epoch(), snapshot.needs(replica.me));
    replica.counter.reach(needed, now)?;
    let in_range = |key: &Key| range.contains(key);
    let held = replica.held.iter().filter(|(key, _)| in_range(key)).map(|(_, &partition)| partition);
    if let Some(partition) =
        held.chain(replica.withheld.iter().filter(|&it| range.partitions.contains(it))).min()
    {
        return Err(Error::PartitionUnavailable(partition.0).into());
    }
    let mut seen = VectorClock::default();
    let mut see = |version: &Version| version.clock(epoch).into_iter().for_each(|clock| seen.merge(clock));
    let shards: Vec<_> =
        range.partitions.iter().map(|partition| (partition, replica.shards[partition].read())).collect();
    for (partition, shard) in &shards {
        replica.check_lease(*partition, now)?;
        if let Some(key) = shard.marked_up_to(needed).filter(|key| in_range(key)).min() {
            return Err(Blocked::Writer(key.clone()));
        }
        see(shard.absent(epoch, snapshot)?);
    }
    let keys = shards.iter().map(|(partition, shard)| {
        let keys = shard.keys_from(range.start_in(*partition));
        keys.take_while(|key| in_range(key)).map(move |key| (key, shard))
    });
    let (mut rows, mut bytes, mut resume_after) = (Vec::new(), 0, None);
    for (visited, (key, shard)) in keys.kmerge_by(|a, b| a.0.as_bytes() < b.0.as_bytes()).enumerate() {
        let (version, _) = shard.visible(key, epoch, snapshot)?;
        see(&version);
        if let Some(mut stored) = version.into_stored() {
            if !with_bytes {
                stored.value.bytes.clear();
            }
            bytes += key.as_bytes().len() + stored.value.bytes.len();
            rows.push((key.clone(), stored));
        }
        if bytes >= PAGE_BYTES || visited + 1 >= PAGE_KEYS {
            resume_after = Some(key.clone());
            break;
        }
    }
    Ok(Answer::Page { rows, seen, resume_after })
}
