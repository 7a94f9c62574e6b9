//! The conditions, and the events that their changes cause.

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
pub const FULL: &str = "Full";
pub const AT_RISK: &str = "AtRisk";

/// Many volumes may be refused in the same words.
const MAX_NOTES: usize = 3;

#[derive(Default)]
pub struct Verdicts {
    pub outage: Option<Note>,
    pub weakness: Option<Note>,
    pub progress: Vec<Note>,
    pub holds: Vec<Note>,
    pub full: Option<Note>,
    pub risk: Option<Note>,
    /// Whether the lack of those two notes means that all is well.
    pub is_measured: bool,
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
        let unready = refusal.or(self.outage.as_ref()).or(self.full.as_ref()).or(unsettled.as_ref());
        let judge = |name, note: Option<&Note>, status_with_note: bool, otherwise: Note| {
            let status = if note.is_some() == status_with_note { "True" } else { "False" };
            condition(cluster, name, status, note.unwrap_or(&otherwise), now)
        };
        let judge_memory = |name, note: &Option<Note>, otherwise| match note {
            None if !self.is_measured => condition(
                cluster,
                name,
                "Unknown",
                &Note::new(Reason::MemoryUnknown, "no node reports its memory"),
                now,
            ),
            note => judge(name, note.as_ref(), true, otherwise),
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
            judge_memory(FULL, &self.full, Note::new(Reason::HasRoom, "every node has room for more data")),
            judge_memory(
                AT_RISK,
                &self.risk,
                Note::new(Reason::CanLoseNode, "the other nodes have room for the keys of any one"),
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

/// Whether the operator waits for nothing.
pub fn is_settled(status: &GmuClusterStatus) -> bool {
    let is_hibernated = find(status, READY, "False").is_some_and(|ready| has(ready, Reason::Hibernated));
    (is_true(status, READY) || is_hibernated) && !is_true(status, HELD)
}

pub fn is_true(status: &GmuClusterStatus, name: &str) -> bool {
    find(status, name, "True").is_some()
}

pub fn is_available(status: &GmuClusterStatus) -> bool {
    is_true(status, AVAILABLE)
}

/// A message that changes while its reason stays, such as a count, causes no event.
pub fn notices(before: &GmuClusterStatus, after: &GmuClusterStatus) -> Vec<Notice> {
    let turns = [
        (AVAILABLE, "False", true),
        (HELD, "True", true),
        (FULL, "True", true),
        (AT_RISK, "True", true),
        (PROGRESSING, "True", false),
        (READY, "True", false),
    ];
    let notice = |(name, status, warning): (_, _, bool)| {
        let now = find(after, name, status)?;
        let repeated = find(before, name, status).is_some_and(|earlier| earlier.reason == now.reason);
        let expected = name == AVAILABLE && is_starting(before, now);
        (!repeated && !expected).then(|| Notice {
            warning: warning && !has(now, Reason::Hibernated) && !has(now, Reason::SingleCopy),
            reason: now.reason.clone(),
            message: now.message.clone(),
        })
    };
    turns.into_iter().filter_map(notice).collect()
}

/// The nodes form the cluster a moment before the first probe finds one of them ready. Waking takes a moment too.
fn is_starting(before: &GmuClusterStatus, outage: &Condition) -> bool {
    let was_starting = find(before, AVAILABLE, "False")
        .is_some_and(|earlier| has(earlier, Reason::Starting) || has(earlier, Reason::Hibernated));
    has(outage, Reason::Starting) || (was_starting && has(outage, Reason::NoReadyPod))
}

fn has(condition: &Condition, reason: Reason) -> bool {
    condition.reason == format!("{reason:?}")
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
