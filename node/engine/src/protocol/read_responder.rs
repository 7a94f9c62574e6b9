//! A replica's side of reads that come as messages: from other nodes, or local ones that had to wait.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;

use super::locks::Locks;
use crate::Error;
use crate::clock::Snapshot;
use crate::ids::Party;
use crate::key::Key;
use crate::limits::{MAX_IN_FLIGHT, REQUEST_TIMEOUT};
use crate::message::{Answer, Query, ReadRequest, Reservation};
use crate::reader::{Blocked, Replica};
use crate::time::Time;

/// Who asked, and their number for the read.
pub(crate) type Asker = (Party, u64);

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

    fn check(&self, read: &ReadRequest) -> Result<(), Error> {
        self.replica.check_holds(&read.query)?;
        if self.waiting.len() < MAX_IN_FLIGHT { Ok(()) } else { Err(Error::Overloaded) }
    }

    pub fn awaits(&self, key: &Key) -> bool {
        self.by_key.contains_key(key)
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
        self.replica.answer(&read.query, snapshot, now)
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
