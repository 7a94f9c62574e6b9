//! A *gap* is a time in which the announcement of a commit may have been lost. This tells clients of gaps.

use std::time::{Duration, Instant};

use futures::future::join_all;
use gmu_proto::peer::note::Content;

use super::{Bus, Link, PATIENCE};

/// A commit that nobody will announce has ended by then, or else the epoch changes.
const DOUBT_LASTS: Duration = Duration::from_secs(6);

impl Bus {
    /// Tells every node that the note of a change may have been lost.
    pub fn report_gap(&self) {
        self.spread_gap(None);
    }

    pub(super) fn spread_gap(&self, from: Option<&Link>) {
        self.routes.lock().onward(from).for_each(|link| link.send(Content::Gap(Default::default())));
        self.note_gap();
    }

    /// Makes the trackers of this node drop everything, and its waiters try again.
    pub fn note_gap(&self) {
        self.flush_trackers();
        self.waiters.lock().wake_all();
    }

    /// A commit may be under way that nobody will announce.
    pub(super) fn doubt(&self) {
        let now = Instant::now();
        let was_in_doubt = now < std::mem::replace(&mut *self.doubt_until.lock(), now + DOUBT_LASTS);
        if !was_in_doubt {
            self.report_gap();
        }
    }

    /// Whether clients cannot count on announcements, so that gaps must be reported again and again.
    pub fn is_in_doubt(&self) -> bool {
        let until = *self.doubt_until.lock();
        Instant::now() < until || self.has_lagging_link()
    }

    /// Finds the links that have fallen silent or behind, which would otherwise hold announcements back unnoticed.
    pub async fn ping_links(&self) {
        join_all(self.links().iter().filter_map(|link| link.ping(PATIENCE))).await;
        if self.has_lagging_link() {
            self.doubt();
        }
    }

    fn has_lagging_link(&self) -> bool {
        self.routes.lock().onward(None).any(|link| link.is_lagging())
    }
}
