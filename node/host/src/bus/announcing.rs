//! Announces the keys of a commit to their waiters and trackers, once its outcome is in. Every commit of a node comes
//! this way.

use std::collections::BTreeSet;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::FutureExt;
use gmu_engine::message::Refusal;
use gmu_engine::node::{Request, Response};
use gmu_engine::{Error, Key, Kind, Value};
use gmu_runtime::{Replies, Reply};

use super::{Bus, Sort, Topic};

/// So many of the longest keys make a note that fits in a frame.
const KEYS_PER_NOTE: usize = 256;

tokio::task_local! {
    /// Set around a commit of a client that does not want to hear of its own writes.
    pub(super) static AUTHOR: Arc<Author>;
}

/// A tracker, and the keys that its client has written. The commit may also delete keys that it found overdue.
pub(super) struct Author {
    pub tracker: u64,
    pub keys: BTreeSet<Key>,
}

/// The response to a request. If it is dropped early, a task of its own waits on, since the commit goes on too.
pub struct Announcing {
    reply: Reply,
    /// None if the request writes no user's key.
    announcement: Option<Announcement>,
}

struct Announcement {
    bus: Arc<Bus>,
    /// Each with the sorts of topic on which clients could wait for this write.
    keys: Vec<(Key, &'static [Sort])>,
    author: Option<Arc<Author>>,
}

impl Announcing {
    pub(crate) fn submit(bus: &Arc<Bus>, request: Request, submit: impl FnOnce(Request) -> Reply) -> Self {
        let written = request.writes().iter().filter(|(key, _)| key.is_users());
        let keys = Vec::from_iter(written.map(|(key, value)| (key.clone(), awaited_as(value.as_ref()))));
        let announcement = (!keys.is_empty()).then(|| Announcement {
            bus: bus.clone(),
            keys,
            author: AUTHOR.try_with(Arc::clone).ok(),
        });
        Self { announcement, reply: submit(request) }
    }
}

/// Any write may replace or delete a stream, and those who read that for a group must learn that it is gone.
fn awaited_as(value: Option<&Value>) -> &'static [Sort] {
    match value.map(|value| value.kind) {
        Some(Kind::List) => &[Sort::List, Sort::Stream],
        Some(Kind::SortedSet) => &[Sort::SortedSet, Sort::Stream],
        Some(Kind::String | Kind::Hash | Kind::PagedHash | Kind::Set | Kind::Stream) | None => {
            &[Sort::Stream]
        }
    }
}

impl Future for Announcing {
    type Output = Response;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Response> {
        let response = ready!(self.reply.poll_unpin(context));
        if let Some(announcement) = self.announcement.take() {
            announcement.conclude(&response);
        }
        Poll::Ready(response)
    }
}

impl Drop for Announcing {
    fn drop(&mut self) {
        if let Some(announcement) = self.announcement.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let reply = std::mem::replace(&mut self.reply, Replies::later().1);
            runtime.spawn(async move { announcement.conclude(&reply.await) });
        }
    }
}

impl Announcement {
    fn conclude(self, response: &Response) {
        match response {
            Response::Committed { .. } => self.send(),
            Response::Failed(Error::Unknown) | Response::Refused(Refusal::Failed(Error::Unknown)) => {
                self.bus.doubt();
            }
            _ => {}
        }
    }

    /// Who listens is looked up only now. A client that comes later reads afresh, and so sees the commit.
    fn send(self) {
        let routes = self.bus.routes.lock();
        let is_tracked = routes.listeners(&Topic::ALL_KEYS) > 0;
        let awaited = Vec::from_iter(self.keys.iter().flat_map(|(key, sorts)| {
            let awaited = sorts.iter().filter(|&&sort| routes.has_listeners(sort, key.encoded()));
            awaited.map(|&sort| Topic::of_key(sort, key))
        }));
        drop(routes);
        // Trackers come first, so that a waiter which answers has already been told what is stale.
        for keys in self.keys.chunks(KEYS_PER_NOTE).filter(|_| is_tracked) {
            let keys = Vec::from_iter(keys.iter().map(|(key, _)| key.clone()));
            self.bus.announce_written(None, &keys, self.author.as_deref());
        }
        awaited.iter().for_each(|key| self.bus.announce(None, key));
    }
}
