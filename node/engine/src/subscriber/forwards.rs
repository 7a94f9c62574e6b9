//! Commits that a subscriber hands to a node, since only nodes coordinate.
//!
//! None is ever sent twice: without an id, a second copy would be a second commit.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::Error;
use crate::ids::NodeId;
use crate::io::{RequestId, Response};
use crate::limits::{MAX_IN_FLIGHT, OUTCOME_TIMEOUT};
use crate::message::{CommitRequest, CommitResult, Message};
use crate::protocol::Post;
use crate::time::Time;

#[derive(Default)]
pub(super) struct Forwards {
    waiting: BTreeMap<u64, Forward>,
    next_id: u64,
}

struct Forward {
    request: RequestId,
    coordinator: NodeId,
    deadline: Time,
}

impl Forwards {
    pub fn begin(
        &mut self,
        request: RequestId,
        (coordinator, commit): (NodeId, Box<CommitRequest>),
        lock_wait: Duration,
        post: &mut impl Post,
    ) {
        if self.waiting.len() >= MAX_IN_FLIGHT {
            return post.answer(request, Error::Overloaded.into());
        }
        post.ask(coordinator, Message::Forward { id: self.next_id, commit });
        self.waiting.insert(
            self.next_id,
            Forward { request, coordinator, deadline: post.now() + lock_wait + OUTCOME_TIMEOUT },
        );
        self.next_id += 1;
    }

    pub fn on_outcome(&mut self, id: u64, outcome: CommitResult, post: &mut impl Post) {
        let Some(Forward { request, .. }) = self.waiting.remove(&id) else { return };
        let committed = |(version, session)| Response::Committed { version, session };
        post.answer(request, outcome.map_or_else(Response::Refused, committed));
    }

    pub fn tick(&mut self, post: &mut impl Post) {
        let now = post.now();
        self.give_up(post, |forward| now >= forward.deadline);
    }

    /// A node answers only on the connection that the commit came on.
    pub fn on_disconnected(&mut self, node: NodeId, post: &mut impl Post) {
        self.give_up(post, |forward| forward.coordinator == node);
    }

    fn give_up(&mut self, post: &mut impl Post, matches: impl Fn(&Forward) -> bool) {
        for (_, forward) in self.waiting.extract_if(.., |_, forward| matches(forward)) {
            post.answer(forward.request, Error::Unknown.into());
        }
    }
}
