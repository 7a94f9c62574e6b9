//! The four conditions, and the events that their changes cause.

use gmu_crds::GmuClusterStatus;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;

use crate::events::Notice;
use crate::observe::Cluster;
use crate::plan::{Note, Reason};

const READY: &str = "Ready";
const AVAILABLE: &str = "Available";
const PROGRESSING: &str = "Progressing";
const HELD: &str = "Held";

/// Many volumes may be refused in the same words.
const MAX_NOTES: usize = 3;

pub struct Verdicts {
    pub outage: Option<Note>,
    pub weakness: Option<Note>,
    pub progress: Vec<Note>,
    pub holds: Vec<Note>,
    /// The message if all is well.
    pub serving: String,
}

impl Verdicts {
    /// A held wish leaves a healthy cluster ready, since an autoscaler may wish for too little for days.
    /// A refused write, a failed restore or a bad certificate does not: part of the cluster is missing or wrong.
    pub fn into_conditions(self, cluster: &Cluster, now: Timestamp) -> Vec<Condition> {
        let progress = join(&self.progress);
        let refusal = self.holds.iter().find(|hold| {
            matches!(hold.reason, Reason::Refused | Reason::RestoreFailed | Reason::BadCertificate)
        });
        // A change that is stuck on a pod should show why that pod is not ready.
        let unsettled = join(&progress.iter().chain(&self.weakness).cloned().collect::<Vec<_>>());
        let unready = refusal.or(self.outage.as_ref()).or(unsettled.as_ref());
        let judge = |name, note: Option<&Note>, status_with_note: bool, otherwise: Note| {
            let status = if note.is_some() == status_with_note { "True" } else { "False" };
            condition(cluster, name, status, note.unwrap_or(&otherwise), now)
        };
        vec![
            judge(READY, unready, false, Note::new(Reason::Serving, self.serving)),
            judge(AVAILABLE, self.outage.as_ref(), false, Note::new(Reason::Serving, "every key is served")),
            judge(PROGRESSING, progress.as_ref(), true, Note::new(Reason::Settled, "no change is under way")),
            judge(
                HELD,
                join(&self.holds).as_ref(),
                true,
                Note::new(Reason::NothingHeld, "no change is held"),
            ),
        ]
    }
}

pub fn stalled(cluster: &Cluster, obstacle: &Note, now: Timestamp) -> Vec<Condition> {
    let passing = obstacle.reason == Reason::AwaitingCleanup;
    let (progressing, held) = if passing { ("True", "False") } else { ("False", "True") };
    [(READY, "False"), (AVAILABLE, "Unknown"), (PROGRESSING, progressing), (HELD, held)]
        .map(|(name, status)| condition(cluster, name, status, obstacle, now))
        .into()
}

/// Whether only an event can give the operator something to do.
pub fn is_settled(status: &GmuClusterStatus) -> bool {
    find(status, READY, "True").is_some() && find(status, HELD, "False").is_some()
}

pub fn is_available(status: &GmuClusterStatus) -> bool {
    find(status, AVAILABLE, "True").is_some()
}

/// A message that changes while its reason stays, such as a count, causes no event.
pub fn notices(before: &GmuClusterStatus, after: &GmuClusterStatus) -> Vec<Notice> {
    let turns = [
        (AVAILABLE, "False", true),
        (HELD, "True", true),
        (PROGRESSING, "True", false),
        (READY, "True", false),
    ];
    let notice = |(name, status, warning): (_, _, bool)| {
        let now = find(after, name, status)?;
        let repeated = find(before, name, status).is_some_and(|earlier| earlier.reason == now.reason);
        let expected = name == AVAILABLE && is_starting(before, now);
        (!repeated && !expected).then(|| Notice {
            warning,
            reason: now.reason.clone(),
            message: now.message.clone(),
        })
    };
    turns.into_iter().filter_map(notice).collect()
}

/// The nodes form the cluster a moment before the first probe finds one of them ready.
fn is_starting(before: &GmuClusterStatus, outage: &Condition) -> bool {
    let has = |condition: &Condition, reason: Reason| condition.reason == format!("{reason:?}");
    let was_starting = find(before, AVAILABLE, "False").is_some_and(|earlier| has(earlier, Reason::Starting));
    has(outage, Reason::Starting) || (was_starting && has(outage, Reason::NoReadyPod))
}

fn find<'a>(status: &'a GmuClusterStatus, name: &str, value: &str) -> Option<&'a Condition> {
    status.conditions.iter().find(|condition| condition.type_ == name && condition.status == value)
}

/// The first note gives the reason.
fn join(notes: &[Note]) -> Option<Note> {
    let messages: Vec<_> = notes.iter().take(MAX_NOTES).map(|note| note.message.as_str()).collect();
    Some(Note::new(notes.first()?.reason, messages.join("; ")))
}

fn condition(cluster: &Cluster, name: &str, status: &str, note: &Note, now: Timestamp) -> Condition {
    let since = find(&cluster.status, name, status).map(|earlier| earlier.last_transition_time.clone());
    Condition {
        type_: name.to_owned(),
        status: status.to_owned(),
        reason: format!("{:?}", note.reason),
        message: note.message.clone(),
        observed_generation: cluster.generation,
        last_transition_time: since.unwrap_or(Time(now)),
    }
}
