//! How a `fresh` transaction reads under read leases. `reader/cache/leases.rs` has an example.
//!
//! A lease can end in the midst of a transaction, which must then begin again. So only a one-shot request uses leases,
//! and only in its first attempt.

use super::host::{Event, Host};
use super::snapshot_reader::SnapshotReader;
use crate::Error;
use crate::clock::{Freshness, Snapshot};
use crate::ids::NodeId;
use crate::key::Key;
use crate::message::WantsLease;
use crate::reader::Miss;
use crate::time::Time;
use crate::version::Version;

impl<H: Host> SnapshotReader<H> {
    pub fn use_leases(&mut self) {
        if self.freshness == Freshness::Fresh {
            self.reliance = self.epoch_reader.cache.reliance();
        }
    }

    /// The key's version, if a lease serves it. No caller may see it before `check_leases`.
    pub fn leased(&mut self, key: &Key, source: NodeId, now: Time) -> Option<Version> {
        self.epoch_reader.cache.leased(key, source, &self.snapshot, self.reliance.as_mut()?, now)
    }

    /// Must follow every step that moves the snapshot.
    pub fn check_leases(&mut self) -> Result<(), Error> {
        let Some(reliance) = self.reliance.as_mut().filter(|it| !it.is_empty()) else { return Ok(()) };
        let holds = self.epoch_reader.cache.still_holds(reliance, &self.snapshot, self.host.now());
        self.has_lost_lease |= !holds || self.epoch_reader.is_sealed();
        if self.has_lost_lease { Err(Error::Conflict) } else { Ok(()) }
    }

    /// The snapshot for a commit. It ends where the leases were last checked, so it sees no write of a leased key.
    pub fn final_snapshot(&self) -> Snapshot {
        let mut snapshot = self.snapshot.clone();
        for source in self.reliance.iter().flat_map(|reliance| reliance.sources.iter()) {
            snapshot.freeze(source, snapshot.needs(source));
        }
        snapshot
    }

    /// Counts why these keys must be fetched from another node, and gives the leases to ask for.
    pub fn note_misses(&self, keys: &[Key], source: NodeId) -> Box<[WantsLease]> {
        let (cache, now, mut wishes) = (&self.epoch_reader.cache, self.host.now(), Vec::new());
        for key in keys {
            let miss = match self.freshness {
                _ if self.reliance.is_some() => {
                    let (miss, wish) = cache.examine(key, source, now);
                    wishes.push(wish);
                    miss
                }
                _ if !cache.contains(key) => Miss::NotCached,
                Freshness::Cached if self.reservation.is_none() => Miss::Outdated,
                _ => Miss::NeedsReplica,
            };
            self.host.record(Event::Missed(miss));
        }
        if wishes.iter().all(|&wish| wish == WantsLease::No) { Box::default() } else { wishes.into() }
    }
}
