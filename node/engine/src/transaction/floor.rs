//! How a scalar snapshot comes to be recent enough.
//!
//! Once it has read, it cannot move past what it read. So before that it needs a *floor*: an instant that covers
//! every commit which it must see, on any node. A cached one gets it from the heartbeats, and a fresh one by asking
//! all members. A transaction that reads only once, or that its node can run again, may instead *probe*: it asks
//! for the newest version of each key, and gives up if one is too new to fit.

use super::host::Host;
use super::snapshot_reader::{Answered, SnapshotReader, Wanted, failure};
use crate::Error;
use crate::clock::{Freshness, VectorClock};
use crate::io::Response;
use crate::key::Key;
use crate::message::{Answer, Found, Query, Validity};
use crate::reader::{Blocked, Reliance};

impl<H: Host> SnapshotReader<H> {
    /// Starts a new snapshot from all that the transaction has seen.
    pub fn restart(&mut self) {
        (self.snapshot, self.overwritten_by) = (self.epoch_reader.view.snapshot(&self.seen), None);
        self.has_floor = !self.epoch_reader.view.has_scalar_clocks();
        self.reliance.iter_mut().for_each(Reliance::clear);
        self.take_floor_from_heartbeats();
    }

    pub fn take_floor_from_heartbeats(&mut self) {
        if !self.has_floor
            && self.freshness == Freshness::Cached
            && let Some(floor) = self.epoch_reader.floor(self.host.now())
        {
            self.snapshot.include(&VectorClock::scalar(floor));
            self.has_floor = true;
        }
    }

    /// Moves the snapshot past every acknowledged commit. If it has read too much for that, it needs a floor.
    pub async fn poll_members(&mut self) -> Result<(), Error> {
        let replies = Vec::from_iter(
            self.epoch_reader.view.member_set().iter().map(|node| self.ask(node, Query::Proposed)),
        );
        let mut floor = VectorClock::default();
        for reply in replies {
            match reply.await {
                Response::Read(Answer::Proposed(proposed)) => floor.merge(&VectorClock::scalar(proposed)),
                other => return Err(failure(other)),
            }
        }
        if self.snapshot.sees(&floor) {
            self.snapshot.include(&floor);
        } else if !self.has_floor {
            return Err(Error::Conflict);
        }
        self.has_floor = true;
        Ok(())
    }

    /// Finds the newest version of each key, and moves the snapshot up to them all.
    pub async fn probe(&mut self, keys: &[Key]) -> Result<Vec<Answered>, Error> {
        let (mut answers, mut wanted, now) = (Vec::new(), Wanted::new(), self.host.now());
        let open = self.epoch_reader.view.snapshot(&self.seen);
        for (place, key) in keys.iter().enumerate() {
            let source = self.epoch_reader.source(key.partition())?;
            let local =
                self.epoch_reader.local(source).filter(|_| self.reservation.is_none()).map(|replica| {
                    let mut snapshot = open.clone();
                    replica.freeze(&mut snapshot, Freshness::Fresh, now);
                    replica.read(key, &snapshot, now)
                });
            match local {
                Some(Ok(found)) => {
                    self.count(source, 1);
                    answers.push(Answered { place, source, frozen_at: u64::MAX, found });
                }
                Some(Err(Blocked::Failed(error))) => return Err(error),
                None if let Some(version) = self.leased(key, source, now) => {
                    self.count_hits(1);
                    let found = Found::new(version, Validity::Newest { valid_to: u64::MAX });
                    answers.push(Answered { place, source, frozen_at: u64::MAX, found });
                }
                _ => wanted.entry(source).or_default().push(place),
            }
        }
        answers.extend(self.fetch(keys, wanted, &open).await?);
        for clock in answers.iter().filter_map(|answer| answer.found.version.clock(self.epoch_reader.epoch()))
        {
            if !self.snapshot.sees(clock) {
                return Err(Error::Conflict);
            }
            self.snapshot.include(clock);
        }
        Ok(answers)
    }
}
