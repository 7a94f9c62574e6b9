//! Streams that a node has kept open after a commit. Using one again spares both sides a call.

use std::{sync::Mutex, time::Duration};

use futures::channel::mpsc;
use gmu_proto::v1::{TransactRequest, TransactResponse};
use tokio::time::Instant;
use tonic::Streaming;

/// Half of the time for which the node waits.
const USABLE_FOR: Duration = Duration::from_millis(500);
/// Each takes one of the calls that a connection may have open.
const MOST_KEPT: usize = 256;

/// The two directions of a `Transact` call.
pub(crate) struct Call {
    pub requests: mpsc::UnboundedSender<TransactRequest>,
    pub responses: Streaming<TransactResponse>,
}

/// Those of one connection, each with the time of its last commit, oldest first.
#[derive(Default)]
pub(crate) struct KeptCalls(Mutex<Vec<(Call, Instant)>>);

impl KeptCalls {
    pub fn keep(&self, call: Call) {
        let mut calls = self.0.lock().expect("no holder panics");
        if calls.len() < MOST_KEPT {
            calls.push((call, Instant::now()));
        }
    }

    pub fn take(&self) -> Option<Call> {
        let mut calls = self.0.lock().expect("no holder panics");
        let too_old = calls.partition_point(|(_, since)| since.elapsed() >= USABLE_FOR);
        calls.drain(..too_old);
        calls.pop().map(|(call, _)| call)
    }
}
