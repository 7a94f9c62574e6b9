//! Runs the Job that restores a backup into a new cluster. It holds up no other step.

use super::{Note, Plan, Reason, Step};
use crate::child::Child;
use crate::desired::Desired;
use crate::digest;
use crate::jobs::RunState;
use crate::observe::Observed;

/// A Job cannot be edited, so a corrected `restoreFrom` replaces it.
pub fn plan(desired: &Desired, observed: &Observed, plan: &mut Plan) {
    let wish = desired.restore_from.as_ref().map(digest::of);
    let run = observed.restore.as_ref().filter(|run| Some(&run.wish) == wish.as_ref());
    let is_serving = observed.summary.as_ref().is_some_and(|summary| summary.unavailable == 0)
        && !observed.pods.is_empty()
        && observed.pods.keys().all(|&ordinal| observed.is_ready(ordinal));
    match (&observed.restore, run) {
        (Some(_), None) => plan.independent.push(Step::Remove(Child::Restore)),
        (None, _) if wish.is_some() && !observed.is_restored && is_serving => {
            plan.independent.push(Step::Ensure(Child::Restore))
        }
        _ => {}
    }
    if wish.is_none() || observed.is_restored {
        return;
    }
    let job = Child::Restore.title(&desired.names);
    match run {
        Some(run) if run.state == RunState::Failed => {
            let message =
                run.message(&format!("correct or remove spec.restoreFrom, or delete {job} to try again"));
            plan.holds.push(Note::new(Reason::RestoreFailed, message));
        }
        Some(run) => {
            plan.progress.push(Note::new(Reason::Restoring, run.message(&format!("{job} is running"))))
        }
        None => {
            plan.progress.push(Note::new(Reason::Restoring, "the backup is loaded once every node is ready"))
        }
    }
}
