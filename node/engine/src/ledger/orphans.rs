//! Commits whose epoch ended before their clients had an answer.

use super::{Evidence, Verdict};
use crate::ids::{CommitId, VersionId};
use crate::io::{Caller, Outbox, Response};
use crate::limits::OUTCOME_TIMEOUT;
use crate::sets::PartitionSet;
use crate::time::Time;
use crate::view::View;
use crate::{Error, Session};

pub(crate) struct Orphan {
    pub id: CommitId,
    pub request: Caller,
    pub partitions: PartitionSet,
    pub timed_from: Time,
}

#[derive(Default)]
pub(crate) struct Orphans(Vec<(Orphan, Verdict)>);

impl Orphans {
    pub fn adopt(&mut self, orphans: Vec<Orphan>) {
        self.0.extend(orphans.into_iter().map(|orphan| (orphan, Verdict::Held)));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A verdict to commit stands: the others may forget the commit as soon as they open the epoch.
    pub(crate) fn judge(&mut self, evidence: &Evidence, view: &View) {
        for (orphan, verdict) in self.0.iter_mut().filter(|(_, verdict)| *verdict != Verdict::Commit) {
            *verdict = evidence.verdict(orphan.id, orphan.partitions, view);
        }
    }

    /// Only when the epoch opens are aborts on every disk, and the leases of the nodes left out over.
    pub fn answer(&mut self, view: &View, out: &mut Outbox) {
        for (orphan, verdict) in self.0.extract_if(.., |(_, verdict)| *verdict != Verdict::Held) {
            let session = Session { cluster: view.cluster, epoch: view.epoch, ..Session::default() };
            let committed = Response::Committed { version: VersionId::of(view.cluster, orphan.id), session };
            let response = match verdict {
                // Only the copies that are left are sure to have it, and they are too few to promise anything.
                Verdict::Commit if orphan.partitions.iter().any(|it| view.is_thin(it)) => {
                    Error::Unknown.into()
                }
                Verdict::Commit => committed,
                Verdict::Abort | Verdict::Held => Error::ViewChanged.into(),
            };
            out.respond(orphan.request, response);
        }
    }

    pub fn expire(&mut self, out: &mut Outbox) {
        let now = out.now;
        self.give_up_on(out, |orphan| now - orphan.timed_from >= OUTCOME_TIMEOUT);
    }

    /// For a node that has missed a barrier, in which any of them may have been committed and forgotten.
    pub fn abandon(&mut self, out: &mut Outbox) {
        self.give_up_on(out, |_| true);
    }

    fn give_up_on(&mut self, out: &mut Outbox, matches: impl Fn(&Orphan) -> bool) {
        for (orphan, _) in self.0.extract_if(.., |(orphan, _)| matches(orphan)) {
            out.respond(orphan.request, Error::Unknown.into());
        }
    }
}
