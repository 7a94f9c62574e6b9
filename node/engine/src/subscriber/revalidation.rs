//! Links a warm cache again after a gap or a view change, without moving the values that are unchanged.
//!
//! Each node gets one page at a time, so a crowd of caches that return together queues up by itself.

use std::collections::BTreeMap;

use crate::clock::{Freshness, VectorClock};
use crate::ids::NodeId;
use crate::key::Key;
use crate::limits::PAGE_BYTES;
use crate::message::{Query, ReadRequest};
use crate::protocol::{Post, ReadRequester};
use crate::reader::EpochReader;

/// What a page counts for each key besides its bytes, which makes at most 512 keys to a page.
const KEY_OVERHEAD_BYTES: usize = 512;

#[derive(Default)]
pub(super) struct Revalidation {
    /// Entries have lost their links since the cache was last searched for such.
    pub is_due: bool,
    sources: BTreeMap<NodeId, Backlog>,
}

#[derive(Default)]
struct Backlog {
    keys: Vec<(Key, usize)>,
    fetch: Option<u64>,
}

impl Revalidation {
    /// Searches the cache if that is due, and if the last round is over.
    pub fn tick(&mut self, reader: &EpochReader) {
        if self.sources.is_empty() && std::mem::take(&mut self.is_due) {
            for (key, bytes) in reader.cache.cut_off() {
                if let Ok(source) = reader.source(key.partition()) {
                    self.sources.entry(source).or_default().keys.push((key, bytes));
                }
            }
        }
    }

    pub fn advance(&mut self, requester: &mut ReadRequester, reader: &EpochReader, post: &mut impl Post) {
        self.sources.retain(|&source, backlog| {
            if backlog.fetch.is_some_and(|id| requester.is_waiting(id)) {
                return true;
            }
            let query = Query::Keys { keys: backlog.take_page(), reservation: None };
            let is_done = matches!(&query, Query::Keys { keys, .. } if keys.is_empty());
            if !is_done {
                let read =
                    ReadRequest::new(reader.view.snapshot(&VectorClock::default()), Freshness::Fresh, query);
                backlog.fetch = requester.begin(None, (source, read), reader, post);
            }
            !is_done
        });
    }
}

impl Backlog {
    fn take_page(&mut self) -> Vec<Key> {
        let (mut page, mut bytes) = (Vec::new(), 0);
        while bytes < PAGE_BYTES
            && let Some((key, value_bytes)) = self.keys.pop()
        {
            bytes += key.encoded().len() + value_bytes + KEY_OVERHEAD_BYTES;
            page.push(key);
        }
        page
    }
}
