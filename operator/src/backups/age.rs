//! When the newest backup counts as old.

use chrono::DateTime;
use croner::Cron;
use gmu_crds::GmuBackupSpec;
use k8s_openapi::jiff::{SignedDuration, Timestamp};

use crate::build::job::BACKUP_DEADLINE_SECONDS;

/// For a continuous backup. It outlasts a restart of its pod.
const CONTINUOUS_GRACE: SignedDuration = SignedDuration::from_mins(5);
/// The longest that a scheduled run may take. It has until the run after it, if that comes sooner.
const LONGEST_RUN: SignedDuration = SignedDuration::from_secs(BACKUP_DEADLINE_SECONDS as i64);
/// For a schedule that Kubernetes takes and the operator cannot read.
const ASSUMED_PERIOD: SignedDuration = SignedDuration::from_hours(24);

/// The time by which there should be a backup after the one of `last`. None if only one was asked for.
pub fn next_due(spec: &GmuBackupSpec, last: Timestamp) -> Option<Timestamp> {
    if spec.continuous {
        return last.checked_add(CONTINUOUS_GRACE).ok();
    }
    let schedule = spec.schedule.as_ref()?;
    let after = |time: Timestamp| {
        let every = schedule.strip_prefix("@every ").and_then(|span| span.parse::<SignedDuration>().ok());
        let by_fields = || {
            let time = DateTime::from_timestamp(time.as_second(), 0)?;
            Timestamp::from_second(
                schedule.parse::<Cron>().ok()?.find_next_occurrence(&time, false).ok()?.timestamp(),
            )
            .ok()
        };
        by_fields().or_else(|| time.checked_add(every.unwrap_or(ASSUMED_PERIOD)).ok())
    };
    let next = after(last)?;
    Some(after(next)?.min(next.checked_add(LONGEST_RUN).ok()?))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_backup_is_due_when_the_next_run_should_have_ended() {
        for (field, value, due) in [
            ("schedule", json!("0 3 * * *"), Some("2026-12-25T09:00:00Z")),
            ("schedule", json!("0 3 * * 0"), Some("2026-12-27T09:00:00Z")),
            ("schedule", json!("@hourly"), Some("2026-12-24T05:00:00Z")),
            ("schedule", json!("@every 10m"), Some("2026-12-24T03:25:00Z")),
            ("continuous", json!(true), Some("2026-12-24T03:10:00Z")),
            ("keep", json!(1), None),
        ] {
            let spec = serde_json::from_value(json!({"cluster": "demo", "to": {}, field: value})).unwrap();
            let found = next_due(&spec, "2026-12-24T03:05:00Z".parse().unwrap());
            assert_eq!(found.map(|time| time.to_string()).as_deref(), due, "{value}");
        }
    }

    #[test]
    fn a_last_success_at_the_end_of_time_makes_nothing_due() {
        let spec = serde_json::from_value(json!({"cluster": "demo", "to": {}, "continuous": true})).unwrap();
        assert_eq!(next_due(&spec, Timestamp::MAX), None);
    }
}
