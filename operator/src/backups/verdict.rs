//! The status of a GmuBackup.

use gmu_crds::{GmuBackupStatus, ListedBackup};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::{SignedDuration, Timestamp};

use crate::jobs::{Run, RunState};

/// A continuous backup that is further behind than this is not complete.
const LONGEST_LAG: SignedDuration = SignedDuration::from_mins(1);
/// Its window grows all the time, but each write of the status causes another pass.
const WRITE_WINDOW_EVERY: SignedDuration = SignedDuration::from_secs(10);

pub struct Verdict {
    reason: Reason,
    message: String,
    last_success: Option<Time>,
    /// Empty if nothing new is known.
    pub backups: Vec<ListedBackup>,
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
    Following,
    Behind,
    Suspended,
    Hibernated,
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
        let is_failing = matches!(reason, Reason::Held | Reason::Failed | Reason::Behind);
        Self { reason, message: message.to_string(), last_success: None, backups: Vec::new(), is_failing }
    }

    pub fn held(why: impl ToString) -> Self {
        Self::new(Reason::Held, why)
    }

    pub fn waiting(why: impl ToString) -> Self {
        Self::new(Reason::Waiting, why)
    }

    pub fn failed(why: impl ToString) -> Self {
        Self::new(Reason::Failed, why)
    }

    pub fn suspended() -> Self {
        Self::new(Reason::Suspended, "spec.suspend is set")
    }

    /// From what the pod of a continuous backup lists.
    pub fn following(backups: Vec<ListedBackup>, now: Timestamp) -> Self {
        let last_success = backups.first().and_then(|newest| newest.until.clone());
        let (reason, message) = match &last_success {
            None => (Reason::Running, "the first base is being copied"),
            Some(until) if now.duration_since(until.0) > LONGEST_LAG => {
                (Reason::Behind, "the latest changes are not saved; its pod's log says why")
            }
            Some(_) => (Reason::Following, "every change is being saved"),
        };
        Self { last_success, backups, ..Self::new(reason, message) }
    }

    /// The same, but for a schedule that starts no more runs.
    pub fn while_suspended(self) -> Self {
        match self.reason {
            Reason::Running => self,
            _ => Self { last_success: self.last_success, backups: self.backups, ..Self::suspended() },
        }
    }

    /// The same, for a backup that was suspended because its cluster hibernates.
    pub fn while_hibernated(self, cluster: &str) -> Self {
        if self.reason == Reason::Succeeded {
            return self;
        }
        let message = format!("GmuCluster {cluster} hibernates, so backups wait until it wakes");
        Self {
            last_success: self.last_success,
            backups: self.backups,
            ..Self::new(Reason::Hibernated, message)
        }
    }

    pub fn is_hibernated(&self) -> bool {
        self.reason == Reason::Hibernated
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
        !matches!(self.reason, Reason::Scheduled | Reason::Succeeded | Reason::Suspended | Reason::Hibernated)
    }

    pub fn into_status(
        self,
        old: &GmuBackupStatus,
        generation: Option<i64>,
        now: Timestamp,
    ) -> GmuBackupStatus {
        let status =
            if matches!(self.reason, Reason::Succeeded | Reason::Following) { "True" } else { "False" };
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
        let names = |backups: &[ListedBackup]| Vec::from_iter(backups.iter().map(|it| it.name.clone()));
        let is_recent = |last: &Time| now.duration_since(last.0) < WRITE_WINDOW_EVERY;
        if self.reason == Reason::Following
            && old.conditions == [condition.clone()]
            && names(&old.backups) == names(&self.backups)
            && old.last_success_time.as_ref().is_some_and(is_recent)
        {
            return old.clone();
        }
        GmuBackupStatus {
            conditions: vec![condition],
            backups: if self.backups.is_empty() { old.backups.clone() } else { self.backups },
            last_success_time: self.last_success.or(old.last_success_time.clone()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    fn following(old: &GmuBackupStatus, until: i64, now: i64) -> GmuBackupStatus {
        let (time, until) = (Time(at(0)), Some(Time(at(until))));
        let listed = ListedBackup { name: "base".into(), time, until, keys: 1, changes: now, bytes: 1 };
        Verdict::following(vec![listed], at(now)).into_status(old, Some(1), at(now))
    }

    #[test]
    fn a_growing_window_is_written_only_now_and_then_and_a_lag_at_once() {
        let first = following(&GmuBackupStatus::default(), 100, 101);
        assert_eq!(
            (&first.conditions[0].status[..], &first.last_success_time),
            ("True", &Some(Time(at(100))))
        );
        assert_eq!(following(&first, 102, 103), first);
        assert_eq!(following(&first, 110, 111).last_success_time, Some(Time(at(110))));
        let behind = following(&first, 100, 161).conditions.remove(0);
        assert_eq!([behind.status, behind.reason], ["False", "Behind"]);
    }
}
