//! A replica's side of reads that come as messages: from other nodes, or local ones that had to wait.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;

use super::locks::Locks;
use crate::Error;
use crate::clock::Snapshot;
use crate::ids::{PartitionId, Party};
use crate::key::Key;
use crate::limits::{MAX_IN_FLIGHT, MAX_TRANSACTION_BYTES, REQUEST_TIMEOUT};
use crate::message::{Answer, Query, ReadRequest, Reservation};
use crate::reader::{Blocked, Replica, read_page};
use crate::time::Time;

/// Who asked, and their number for the read.
pub(super) type Asker = (Party, u64);

pub(super) struct ReadResponder {
    replica: Arc<Replica>,
    waiting: BTreeMap<Asker, Waiting>,
    /// Who to try again when a key is freed. Every tick tries them all.
    by_key: HashMap<Key, Vec<Asker>>,
    /// The answers that are ready to go.
    pub answered: Vec<(Asker, Arc<ReadRequest>, Result<Answer, Error>)>,
}

struct Waiting {
    read: Arc<ReadRequest>,
    /// Frozen once and for all, or a stream of writers could keep the read waiting for ever.
    snapshot: Option<Snapshot>,
    since: Time,
}

impl ReadResponder {
    pub fn new(replica: Arc<Replica>) -> Self {
        Self { replica, waiting: BTreeMap::new(), by_key: HashMap::default(), answered: Vec::new() }
    }

    pub fn on_read(&mut self, asker: Asker, read: Arc<ReadRequest>, locks: &mut Locks, now: Time) {
        if self.waiting.contains_key(&asker) {
            return;
        }
        if let Err(error) = self.check(&read) {
            return self.answered.push((asker, read, Err(error)));
        }
        if let Query::Keys { keys, reservation: Some(reservation) } = &read.query {
            keys.iter().for_each(|key| locks.reserve(reservation.age, key, now, REQUEST_TIMEOUT));
        }
        self.attempt(asker, Waiting { read, snapshot: None, since: now }, locks, now);
    }

    /// Subscribers run outside the cluster, so nothing is taken on trust.
    fn check(&self, read: &ReadRequest) -> Result<(), Error> {
        let is_foreign = |&partition: &PartitionId| {
            !self.replica.view.replicas(partition).in_sync.contains(self.replica.me)
        };
        let foreign = match &read.query {
            Query::Keys { keys, .. } => keys.iter().map(Key::partition).find(is_foreign),
            Query::Page { range, .. } => range.partitions.iter().find(is_foreign),
            Query::Proposed => None,
        };
        match foreign {
            Some(partition) => Err(Error::PartitionUnavailable(partition.0)),
            None if self.waiting.len() >= MAX_IN_FLIGHT => Err(Error::Overloaded),
            None => Ok(()),
        }
    }

    pub fn wake(&mut self, key: &Key, locks: &mut Locks, now: Time) {
        for asker in self.by_key.remove(key).unwrap_or_default() {
            if let Some(waiting) = self.waiting.remove(&asker) {
                self.attempt(asker, waiting, locks, now);
            }
        }
    }

    pub fn tick(&mut self, locks: &mut Locks, now: Time) {
        self.by_key.clear();
        for (asker, waiting) in std::mem::take(&mut self.waiting) {
            if now - waiting.since < REQUEST_TIMEOUT {
                self.attempt(asker, waiting, locks, now);
            }
        }
    }

    fn attempt(&mut self, asker: Asker, mut waiting: Waiting, locks: &mut Locks, now: Time) {
        match self.answer(&mut waiting, locks, now) {
            Ok(answer) => self.answered.push((asker, waiting.read, Ok(answer))),
            Err(Blocked::Failed(error)) => self.answered.push((asker, waiting.read, Err(error))),
            Err(blocked) => {
                if let Blocked::Writer(key) = blocked {
                    self.by_key.entry(key).or_default().push(asker);
                }
                self.waiting.insert(asker, waiting);
            }
        }
    }

    fn answer(&self, waiting: &mut Waiting, locks: &mut Locks, now: Time) -> Result<Answer, Blocked> {
        let read = &waiting.read;
        if let (Query::Keys { keys, reservation: Some(reservation) }, None) = (&read.query, &waiting.snapshot)
        {
            take_turn(keys, reservation, locks, now)?;
        }
        let snapshot = waiting.snapshot.get_or_insert_with(|| {
            let mut snapshot = read.snapshot.clone();
            self.replica.freeze(&mut snapshot, read.freshness, now);
            snapshot
        });
        match &read.query {
            Query::Keys { keys, .. } => self.read_keys(keys, snapshot, now),
            Query::Page { range, with_bytes } => read_page(&self.replica, range, *with_bytes, snapshot, now),
            Query::Proposed => Ok(Answer::Proposed(self.replica.counter.proposed())),
        }
    }

    fn read_keys(&self, keys: &[Key], snapshot: &Snapshot, now: Time) -> Result<Answer, Blocked> {
        let found =
            keys.iter().map(|key| self.replica.read(key, snapshot, now)).collect::<Result<Vec<_>, _>>()?;
        if found.iter().map(|found| found.version.value_bytes()).sum::<usize>() > MAX_TRANSACTION_BYTES {
            return Err(Error::TransactionTooLarge.into());
        }
        Ok(Answer::Keys { frozen_at: snapshot.reaches(self.replica.me), found })
    }
}

/// A reserving read waits until no older transaction wants its keys. Its reservation then runs for its span.
fn take_turn(keys: &[Key], reservation: &Reservation, locks: &mut Locks, now: Time) -> Result<(), Blocked> {
    if let Some(key) = keys.iter().find(|key| !locks.is_turn_of(reservation.age, key)) {
        return Err(Blocked::Writer(key.clone()));
    }
    keys.iter().for_each(|key| locks.reserve(reservation.age, key, now, reservation.span));
    Ok(())
}
