//! Matches the engine's responses with the transactions that wait for them.

use foldhash::HashMap;
use futures::FutureExt;
use futures::future::Map;
use gmu_engine::Error;
use gmu_engine::node::{RequestId, Response};
use tokio::sync::oneshot::{self, error::RecvError};

/// A response that is yet to come.
pub type Reply = Map<oneshot::Receiver<Response>, fn(Result<Response, RecvError>) -> Response>;

/// The requests that have no response yet.
#[derive(Default)]
pub struct Replies {
    waiting: HashMap<RequestId, oneshot::Sender<Response>>,
    next_id: u64,
}

impl Replies {
    /// Names a new request.
    pub fn expect(&mut self) -> (RequestId, Reply) {
        let (id, (sender, reply)) = (RequestId(self.next_id), Self::later());
        self.next_id += 1;
        self.waiting.insert(id, sender);
        (id, reply)
    }

    /// Hands a response over, unless its client has gone.
    pub fn give(&mut self, id: RequestId, response: Response) {
        drop(self.take(id).map(|sender| sender.send(response)));
    }

    /// The way to a request's client, for a caller that hands the response over later.
    pub fn take(&mut self, id: RequestId) -> Option<oneshot::Sender<Response>> {
        self.waiting.remove(&id)
    }

    /// A reply that needs no engine.
    pub fn at_once(response: Response) -> Reply {
        let (sender, reply) = Self::later();
        drop(sender.send(response));
        reply
    }

    /// A reply that some task will give.
    pub fn later() -> (oneshot::Sender<Response>, Reply) {
        let (sender, receiver) = oneshot::channel();
        (sender, receiver.map(|received| received.unwrap_or(Error::Unknown.into())))
    }
}
