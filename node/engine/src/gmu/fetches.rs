//! The asking side of reads that go as messages.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::cache::Cache;
use crate::Error;
use crate::ids::NodeId;
use crate::limits::{MAX_IN_FLIGHT, REQUEST_TIMEOUT};
use crate::message::{Answer, Message, Query, Read};
use crate::node::{Outbox, RequestId, Response};
use crate::time::{Resend, Time};

#[derive(Default)]
pub(super) struct Fetches {
    waiting: BTreeMap<u64, Fetch>,
    next_id: u64,
}

struct Fetch {
    request: RequestId,
    source: NodeId,
    read: Arc<Read>,
    began: Time,
    resend: Resend,
}

impl Fetches {
    pub fn begin(
        &mut self,
        request: RequestId,
        source: NodeId,
        read: Read,
        out: &mut Outbox,
    ) -> Result<(), Error> {
        if self.waiting.len() >= MAX_IN_FLIGHT {
            return Err(Error::Overloaded);
        }
        let (id, read) = (self.next_id, Arc::new(read));
        self.next_id += 1;
        out.send(source, Message::Read { id, read: read.clone() });
        self.waiting
            .insert(id, Fetch { request, source, read, began: out.now, resend: Resend::new(out.now, 0) });
        Ok(())
    }

    pub fn on_reply(&mut self, id: u64, answer: Result<Answer, Error>, cache: &Cache, out: &mut Outbox) {
        let Some(fetch) = self.waiting.remove(&id) else { return };
        if let (Query::Keys { keys, .. }, Ok(Answer::Keys { found, .. })) = (&fetch.read.query, &answer)
            && fetch.source != out.me
        {
            keys.iter().zip(found).for_each(|(key, found)| cache.fill(key, fetch.source, found));
        }
        out.respond(fetch.request, answer.map_or_else(Response::Failed, Response::Read));
    }

    pub fn tick(&mut self, out: &mut Outbox) {
        self.waiting.retain(|&id, fetch| {
            let late = out.now - fetch.began >= REQUEST_TIMEOUT;
            if late {
                out.respond(fetch.request, Response::Failed(Error::Timeout));
            } else if fetch.resend.is_due(out.now) {
                out.send(fetch.source, Message::Read { id, read: fetch.read.clone() });
            }
            !late
        });
    }

    pub fn seal(self, out: &mut Outbox) {
        for fetch in self.waiting.into_values() {
            out.respond(fetch.request, Response::Failed(Error::ViewChanged));
        }
    }
}
