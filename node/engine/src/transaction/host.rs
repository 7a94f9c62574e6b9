//! What a transaction needs from the process that it runs in.

use std::sync::Arc;
use std::time::Duration;

use crate::clock::Freshness;
use crate::io::{Request, Response};
use crate::key::Key;
use crate::message::Trace;
use crate::reader::{EpochReader, Miss};
use crate::time::Time;

/// The way to one node. The server, the simulator and the caching client each have one.
pub trait Host: Clone {
    /// The answer to a request.
    type Reply: Future<Output = Response>;
    /// A wait.
    type Sleep: Future<Output = ()>;

    /// The node's clock.
    fn now(&self) -> Time;
    /// The wall clock. It orders waiting transactions and judges deadlines, and may be wrong.
    fn unix_micros(&self) -> u64;
    /// The reader that the node opened last.
    fn reader(&self) -> Option<Arc<EpochReader>>;
    /// Gives the node a request at once, whether or not the reply is awaited.
    fn submit(&self, request: Request) -> Self::Reply;
    /// Waits.
    fn sleep(&self, span: Duration) -> Self::Sleep;
    /// Returns when the other tasks that can run now have run.
    fn let_others_run(&self) -> impl Future<Output = ()> {
        std::future::ready(())
    }
    /// Counts an event.
    fn record(&self, event: Event);

    /// Counts a use of these keys, to find the hottest.
    fn note_use(&self, _: Use, _: &[Key]) {}
    /// The span that the caller runs in, if it is recorded.
    fn trace(&self) -> Trace {
        None
    }
    /// If not, a read fails when it meets a key that it would have to expire.
    fn may_commit(&self) -> bool {
        true
    }
}

/// Something to count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// This many keys were read from there.
    Reads(Source, u64),
    /// Of the keys that were read from the cache, this many were for a transaction of this level.
    Hits(Freshness, u64),
    /// A key is asked of another node, for this reason.
    Missed(Miss),
    /// This many keys were deleted after their deadlines.
    Expired(u64),
    /// This many were deleted to make room.
    Evicted(u64),
    /// A transaction ended.
    Ended {
        /// Whether it wrote, or tried to.
        update: bool,
        /// How it ended.
        ending: Ending,
    },
}

/// What a request did with a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    /// It read it.
    Read,
    /// It put or deleted it.
    Write,
    /// It met a conflict, or queued to avoid one.
    Contention,
}

/// Where a read was served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// The node holds the key.
    Local,
    /// The node had it in its cache.
    Cache,
    /// Another node was asked.
    Remote,
}

/// How a transaction ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// It committed.
    Committed,
    /// It did not, for this reason.
    Aborted(&'static str),
    /// Its node could not tell in time.
    Unknown,
}
