//! The reasons for which a replica votes no.

use gmu_intent::Eviction;

use super::locks::Locks;
use crate::Error;
use crate::clock::{SCALAR, VectorClock};
use crate::io::Context;
use crate::message::{Prepare, Refusal};
use crate::reader::Replica;
use crate::receipt::Receipt;
use crate::store::footprint;
use crate::value::Value;

pub(super) fn validate(
    prepare: &Prepare,
    replica: &Replica,
    locks: &Locks,
    cx: &Context,
) -> Result<(), Refusal> {
    let mut keys = prepare.reads.iter().chain(prepare.writes.iter().map(|(key, _)| key));
    keys.try_for_each(|key| replica.check_not_held(key)).map_err(Refusal::Failed)?;
    check_id_is_new(prepare, replica)?;
    check_reads_are_newest(prepare, replica)?;
    if locks.must_yield(prepare) {
        return Err(Refusal::Failed(Error::Conflict));
    }
    check_room(prepare, replica, cx).map_err(Refusal::Failed)
}

/// Each read returned the newest version in the snapshot. So it is still the newest of all exactly if the
/// snapshot sees the newest of all. A learner can tell too, since it has every write of this epoch.
fn check_reads_are_newest(prepare: &Prepare, replica: &Replica) -> Result<(), Refusal> {
    let mut winners: Option<VectorClock> = None;
    let reads = prepare.reads.iter().map(|key| (key, None));
    for (key, guard) in reads.chain(prepare.guards.iter().map(|(key, at)| (key, Some(*at)))) {
        let shard = replica.shards[key.partition()].read();
        if let Some(clock) = shard.newest(key).clock(replica.epoch())
            && guard.map_or_else(|| !prepare.snapshot.sees(clock), |at| clock[SCALAR] > at)
        {
            winners.get_or_insert_default().merge(clock);
        }
    }
    winners.map_or(Ok(()), |clock| Err(Refusal::Beaten(clock)))
}

fn check_id_is_new(prepare: &Prepare, replica: &Replica) -> Result<(), Refusal> {
    for (key, value) in prepare.writes.iter().filter(|(key, _)| key.is_receipt()) {
        let shard = replica.shards[key.partition()].read();
        if let (Some(new), Some(old)) = (value, &shard.newest(key).value)
            && Receipt::outranks(old, new)
        {
            return Err(Refusal::Repeated);
        }
    }
    Ok(())
}

/// Deletes always pass, since they are the way out. Their receipts get some room past the limit.
fn check_room(prepare: &Prepare, replica: &Replica, cx: &Context) -> Result<(), Error> {
    let size =
        |key, value: &Option<Value>| value.as_ref().map_or(0, |value| footprint(key, value.bytes.len()));
    let added: u64 = prepare.writes.iter().map(|(key, value)| size(key, value)).sum();
    let replaced = prepare
        .writes
        .iter()
        .map(|(key, _)| size(key, &replica.shards[key.partition()].read().newest(key).value));
    let puts = prepare.writes.iter().any(|(key, value)| value.is_some() && !key.is_receipt());
    let limit = cx.settings.data_limit_bytes;
    let limit = if puts { limit } else { limit.saturating_add(limit / 8) };
    let room = limit.saturating_sub(cx.store.usage.data_bytes);
    if puts && cx.settings.disk_full {
        Err(Error::DiskFull)
    } else if added > room && added - room > replaced.sum() {
        let has_victims = match replica.view.goal.eviction {
            Eviction::None => false,
            Eviction::Volatile => cx.store.usage.expiring > 0,
            Eviction::All => cx.store.usage.keys > 0,
        };
        if !has_victims || added > limit / 2 {
            return Err(Error::MemoryFull);
        }
        cx.recency.want_room(added);
        Err(Error::Evicting)
    } else {
        Ok(())
    }
}
