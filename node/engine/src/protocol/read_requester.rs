//! The asking side of reads that go as messages.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::Error;
use crate::ids::NodeId;
use crate::io::{Outbox, RequestId, Response};
use crate::limits::{MAX_IN_FLIGHT, REQUEST_TIMEOUT};
use crate::message::{Answer, Message, Query, ReadReply, ReadRequest};
use crate::reader::EpochReader;
use crate::time::{Resend, Time};
use crate::value::Value;

/// Where a node or a subscriber puts its messages and responses.
pub(crate) trait Post {
    fn now(&self) -> Time;
    fn ask(&mut self, node: NodeId, message: Message);
    fn answer(&mut self, request: RequestId, response: Response);
}

impl Post for Outbox {
    fn now(&self) -> Time {
        self.now
    }

    fn ask(&mut self, node: NodeId, message: Message) {
        self.send(node, message);
    }

    fn answer(&mut self, request: RequestId, response: Response) {
        self.respond(request, response);
    }
}

#[derive(Default)]
pub(crate) struct ReadRequester {
    waiting: BTreeMap<u64, Fetch>,
    next_id: u64,
}

struct Fetch {
    /// None if only the cache wants the answer.
    request: Option<RequestId>,
    source: NodeId,
    read: Arc<ReadRequest>,
    /// The values of the versions that the read names as known, since the cache may evict them meanwhile.
    known: Vec<Option<Value>>,
    began: Time,
    resend: Resend,
}

impl ReadRequester {
    /// Gives the id of the fetch, if it began.
    pub fn begin(
        &mut self,
        request: Option<RequestId>,
        (source, mut read): (NodeId, ReadRequest),
        reader: &EpochReader,
        post: &mut impl Post,
    ) -> Option<u64> {
        if self.waiting.len() >= MAX_IN_FLIGHT {
            request.inspect(|&request| post.answer(request, Error::Overloaded.into()));
            return None;
        }
        let mut known = Vec::new();
        if let (Query::Keys { keys, .. }, None) = (&read.query, reader.local(source)) {
            let cached =
                keys.iter().map(|key| reader.cache.peek(key).map(|it| (it.version, it.value)).unzip());
            (read.known, known) = cached.unzip();
        }
        let (id, read, now) = (self.next_id, Arc::new(read), post.now());
        self.next_id += 1;
        post.ask(source, Message::Read { id, read: read.clone() });
        self.waiting
            .insert(id, Fetch { request, source, read, known, began: now, resend: Resend::new(now, 0) });
        Some(id)
    }

    pub fn is_waiting(&self, id: u64) -> bool {
        self.waiting.contains_key(&id)
    }

    pub fn on_reply(&mut self, mut reply: ReadReply, reader: &EpochReader, post: &mut impl Post) {
        let Some(Fetch { request, source, read, mut known, .. }) = self.waiting.remove(&reply.id) else {
            return;
        };
        if let (Query::Keys { keys, .. }, Ok(Answer::Keys { found, .. })) = (&read.query, &mut reply.answer)
            && reader.local(source).is_none()
        {
            for (place, (key, found)) in keys.iter().zip(found).enumerate() {
                if read.knows(place, &found.version) {
                    found.version.value = known[place].take();
                }
                reader.cache.fill(key, source, reply.series, found);
            }
        }
        if let Some(request) = request {
            post.answer(request, reply.answer.map_or_else(Response::Failed, Response::Read));
        }
    }

    /// For a new connection to a node, since the old one may have taken some with it.
    pub fn resend_to(&self, node: NodeId, post: &mut impl Post) {
        for (&id, fetch) in self.waiting.iter().filter(|(_, fetch)| fetch.source == node) {
            post.ask(node, Message::Read { id, read: fetch.read.clone() });
        }
    }

    pub fn tick(&mut self, post: &mut impl Post) {
        let now = post.now();
        self.waiting.retain(|&id, fetch| {
            let late = now - fetch.began >= REQUEST_TIMEOUT;
            if late {
                fetch.request.inspect(|&request| post.answer(request, Error::Timeout.into()));
            } else if fetch.resend.is_due(now) {
                post.ask(fetch.source, Message::Read { id, read: fetch.read.clone() });
            }
            !late
        });
    }

    /// Ids go on rising, so that no late reply can match a fetch of the next epoch.
    pub fn seal(&mut self, post: &mut impl Post) {
        for request in std::mem::take(&mut self.waiting).into_values().filter_map(|fetch| fetch.request) {
            post.answer(request, Error::ViewChanged.into());
        }
    }
}
