//! A core's latest deliveries, for the vnodes that follow it and for the change feed.

use std::collections::VecDeque;
use std::sync::Arc;

use gmu_engine::Cause;
use gmu_engine::dur::{Delivery, excerpt};
use gmu_engine::message::{Excerpt, Inquiry};
use tokio::time::Instant;

use crate::calls::News;
use crate::outside::bound;

/// The size past which one answer ends.
const NEWS_BYTES: usize = bound(1 << 20);

pub struct Feed {
    /// The count before the first of them.
    start: u64,
    deliveries: VecDeque<Arc<Delivery>>,
    /// For each of them: when it was applied, and the causes of its writes.
    notes: VecDeque<(Instant, Vec<Cause>)>,
    bytes: usize,
    max_bytes: usize,
}

impl Feed {
    pub fn new(start: u64, max_bytes: usize) -> Self {
        Self { start, deliveries: VecDeque::new(), notes: VecDeque::new(), bytes: 0, max_bytes }
    }

    /// What was there before makes room, so that a vnode which keeps up gets even the largest update.
    pub fn extend(&mut self, deliveries: &[Arc<Delivery>], causes: Vec<Vec<Cause>>) {
        while let Some(oldest) = self.deliveries.pop_front_if(|_| self.bytes > self.max_bytes) {
            (self.start, self.bytes) = (oldest.count, self.bytes - oldest.bytes());
            self.notes.pop_front();
        }
        self.bytes += deliveries.iter().map(|delivery| delivery.bytes()).sum::<usize>();
        self.deliveries.extend(deliveries.iter().cloned());
        let now = Instant::now();
        self.notes.extend(causes.into_iter().map(|causes| (now, causes)));
    }

    /// The core must have delivered up to `current`.
    pub fn excerpt(&self, inquiry: &Inquiry, current: u64) -> Excerpt {
        let known = inquiry.after.stamp.checked_sub(self.start).map(|it| (it as usize).min(self.notes.len()));
        let rest = known.map(|known| self.deliveries.range(known..).zip(self.notes.range(known..)));
        let rest =
            rest.map(|rest| rest.map(|(delivery, (at, causes))| (&**delivery, at.elapsed(), &causes[..])));
        excerpt(inquiry, current, rest)
    }

    pub fn after(&self, count: u64) -> News {
        let Some(known) = count.checked_sub(self.start) else {
            return News::Gap(self.start + self.deliveries.len() as u64);
        };
        let mut bytes = 0;
        let fits = |delivery: &&Arc<Delivery>| {
            let had_room = bytes < NEWS_BYTES;
            bytes += delivery.bytes();
            had_room
        };
        News::Deliveries(
            self.deliveries
                .range((known as usize).min(self.deliveries.len())..)
                .take_while(fits)
                .cloned()
                .collect(),
        )
    }
}
