//! Where the collected tombstones of one partition lay.
//!
//! A snapshot from before a delete cannot be served once the tombstone is gone. But a scan needs only the keys of its
//! range, so deletes elsewhere must not end it. The partition therefore keeps a few *spans* of keys, each with a clock
//! that covers all the tombstones which were collected within it. When there are too many, the two that are most alike
//! become one.

use crate::Error;
use crate::clock::{Snapshot, VectorClock};
use crate::ids::Epoch;
use crate::key::Key;
use crate::range::Range;
use crate::version::CommitClock;

const MOST_SPANS: usize = 16;

#[derive(Default)]
pub(crate) struct Absences {
    /// Every snapshot sees the deletes of earlier ones.
    epoch: Epoch,
    /// In order, and apart.
    spans: Vec<Span>,
}

struct Span {
    first: Key,
    last: Key,
    clock: VectorClock,
}

impl Absences {
    pub(super) fn note(&mut self, key: &Key, CommitClock { epoch, clock }: &CommitClock) {
        if *epoch < self.epoch {
            return;
        } else if *epoch > self.epoch {
            *self = Self { epoch: *epoch, spans: Vec::new() };
        }
        let place = self.spans.partition_point(|span| span.last < *key);
        match self.spans.get_mut(place).filter(|span| span.first <= *key) {
            Some(span) => span.clock.merge(clock),
            None => {
                self.spans.insert(place, Span { first: key.clone(), last: key.clone(), clock: clock.clone() })
            }
        }
        if self.spans.len() > MOST_SPANS {
            let likeness = |&later: &usize| {
                let (a, b) = (self.spans[later - 1].first.encoded(), self.spans[later].last.encoded());
                a.iter().zip(b).take_while(|(a, b)| a == b).count()
            };
            let later = (1..self.spans.len()).max_by_key(likeness).expect("there are several");
            let Span { last, clock, .. } = self.spans.remove(later);
            self.spans[later - 1].last = last;
            self.spans[later - 1].clock.merge(&clock);
        }
    }

    /// The clock of the forgotten deletes in a range, unless the snapshot is from before one of them.
    pub fn within(&self, range: &Range, epoch: Epoch, snapshot: &Snapshot) -> Result<VectorClock, Error> {
        let mut clock = VectorClock::default();
        let met =
            self.spans.iter().filter(|span| self.epoch == epoch && range.meets(&span.first, &span.last));
        met.for_each(|span| clock.merge(&span.clock));
        if snapshot.sees(&clock) { Ok(clock) } else { Err(Error::TooOld) }
    }
}
