//! The status of a GmuBackup.

use gmu_crds::GmuBackupStatus;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;

use crate::jobs::{Run, RunState};

pub struct Verdict {
    reason: Reason,
    message: String,
    last_success: Option<Time>,
    /// The last run that ended failed, or none can start.
    pub is_failing: bool,
}

/// Users see these names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Reason {
    Waiting,
    Scheduled,
    Running,
    Succeeded,
    Failed,
    Held,
}

pub fn is_complete(status: &GmuBackupStatus, generation: Option<i64>) -> bool {
    status
        .conditions
        .iter()
        .any(|condition| condition.status == "True" && condition.observed_generation == generation)
}

impl Verdict {
    fn new(reason: Reason, message: impl ToString) -> Self {
        Self { reason, message: message.to_string(), last_success: None, is_failing: reason == Reason::Held }
    }

    pub fn held(why: impl ToString) -> Self {
        Self::new(Reason::Held, why)
    }

    pub fn waiting(why: impl ToString) -> Self {
        Self::new(Reason::Waiting, why)
    }

    pub fn not_yet(is_scheduled: bool) -> Self {
        Self::new(if is_scheduled { Reason::Scheduled } else { Reason::Running }, "no run has begun yet")
    }

    /// From the latest run, and the states of those that have ended, oldest first.
    pub fn of(job: &str, latest: &Run, ended: &[RunState]) -> Self {
        let (reason, words) = match latest.state {
            RunState::Running => (Reason::Running, "is running"),
            RunState::Succeeded(_) => (Reason::Succeeded, "has finished the backup"),
            RunState::Failed => (Reason::Failed, "failed"),
        };
        let last_success = ended
            .iter()
            .rev()
            .find_map(|state| if let RunState::Succeeded(time) = state { time.clone() } else { None });
        // A pod that cannot start never fails its Job, and keeps the next ones from running.
        let is_failing = ended.last() == Some(&RunState::Failed) || latest.trouble.is_some();
        Self { last_success, is_failing, ..Self::new(reason, latest.message(&format!("Job {job} {words}"))) }
    }

    /// Whether it turns on something that is not watched: its cluster, or a pod.
    pub fn may_change_unseen(&self) -> bool {
        matches!(self.reason, Reason::Waiting | Reason::Running | Reason::Held)
    }

    pub fn into_status(
        self,
        old: &GmuBackupStatus,
        generation: Option<i64>,
        now: Timestamp,
    ) -> GmuBackupStatus {
        let status = if self.reason == Reason::Succeeded { "True" } else { "False" };
        let since = old
            .conditions
            .iter()
            .find(|earlier| earlier.status == status)
            .map(|earlier| earlier.last_transition_time.clone());
        let condition = Condition {
            type_: "Complete".to_owned(),
            status: status.to_owned(),
            reason: format!("{:?}", self.reason),
            message: self.message,
            observed_generation: generation,
            last_transition_time: since.unwrap_or(Time(now)),
        };
        GmuBackupStatus {
            conditions: vec![condition],
            last_success_time: self.last_success.or(old.last_success_time.clone()),
        }
    }
}
