//! Fetches entries again in the background: those that were read lately and have changed and, in a subscriber, those
//! that a gap or a view change has cut off. Values that are unchanged do not move.
//!
//! Each node gets one page at a time, so a crowd of caches that return together queues up by itself.

use std::collections::BTreeMap;

use super::read_requester::{Post, ReadRequester};
use crate::clock::{Freshness, VectorClock};
use crate::ids::NodeId;
use crate::key::Key;
use crate::limits::PAGE_BYTES;
use crate::message::{Query, ReadRequest};
use crate::reader::EpochReader;

/// What a page counts for each key besides its bytes, which makes at most 512 keys to a page.
const KEY_OVERHEAD_BYTES: usize = 512;

#[derive(Default)]
pub(crate) struct Refetcher {
    /// Entries have lost their links since the cache was last searched for such.
    pub has_cut_off: bool,
    sources: BTreeMap<NodeId, Backlog>,
}

#[derive(Default)]
struct Backlog {
    keys: Vec<(Key, usize)>,
    fetch: Option<u64>,
}

impl Refetcher {
    /// Finds the keys to fetch, if the last round is over.
    pub fn tick(&mut self, reader: &EpochReader) {
        if self.sources.is_empty() {
            let cut_off = std::mem::take(&mut self.has_cut_off).then(|| reader.cache.cut_off());
            for (key, bytes) in cut_off.into_iter().flatten().chain(reader.cache.take_changed()) {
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
