//! A core's latest deliveries, for the vnodes that follow it.

use std::collections::VecDeque;
use std::sync::Arc;

use gmu_engine::dur::Delivery;

use crate::calls::News;

/// The size past which one answer ends.
const NEWS_BYTES: usize = 1 << 20;

pub struct Feed {
    /// The count before the first of them.
    start: u64,
    deliveries: VecDeque<Arc<Delivery>>,
    bytes: usize,
    max_bytes: usize,
}

impl Feed {
    pub fn new(start: u64, max_bytes: usize) -> Self {
        Self { start, deliveries: VecDeque::new(), bytes: 0, max_bytes }
    }

    /// What was there before makes room, so that a vnode which keeps up gets even the largest update.
    pub fn extend(&mut self, deliveries: &[Arc<Delivery>]) {
        while let Some(oldest) = self.deliveries.pop_front_if(|_| self.bytes > self.max_bytes) {
            (self.start, self.bytes) = (oldest.count, self.bytes - oldest.bytes());
        }
        self.bytes += deliveries.iter().map(|delivery| delivery.bytes()).sum::<usize>();
        self.deliveries.extend(deliveries.iter().cloned());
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
