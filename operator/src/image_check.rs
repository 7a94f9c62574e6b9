//! Keeps an image that is too old for the cluster away from its pods.
//!
//! A tag says nothing sure about a release, so a Job runs the wished-for image and asks it whether it supports the
//! cluster's version. The pods keep the image that they have until the answer is in, and for good if it is no.

use gmu_intent::ClusterVersion;

use crate::desired::Desired;
use crate::digest;
use crate::jobs::{Run, RunState};
use crate::observe::{Observed, Phase};

#[derive(Clone, Debug)]
pub struct ImageCheck {
    /// The image that the spec asks for.
    pub image: String,
    pub version: ClusterVersion,
    pub verdict: Verdict,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Pending,
    Supported,
    Refused,
    /// The Job cannot start. The change goes on, and shows the same trouble on one pod, as any bad change does.
    Unknown,
}

impl ImageCheck {
    /// Tells the Job for this check from that of an earlier one.
    pub fn wish(&self) -> String {
        digest::of(&(&self.image, self.version))
    }
}

/// Notes in `desired` whether its image needs a check and, unless that allows it, puts the present image back.
pub fn apply(desired: &mut Desired, observed: &Observed) {
    let (Some(wished), version) = (desired.pod.image.clone(), observed.cluster_version()) else { return };
    // Every release supports the first version.
    let Some(present) = present_image(observed, &wished).filter(|_| version > ClusterVersion::FIRST) else {
        return;
    };
    let mut check = ImageCheck { image: wished, version, verdict: Verdict::Pending };
    check.verdict = match observed.image_check.as_ref().filter(|run| run.wish == check.wish()) {
        Some(Run { state: RunState::Succeeded(_), .. }) => Verdict::Supported,
        Some(Run { state: RunState::Failed, .. }) => Verdict::Refused,
        Some(Run { cannot_start: true, .. }) => Verdict::Unknown,
        _ => Verdict::Pending,
    };
    if matches!(check.verdict, Verdict::Pending | Verdict::Refused) {
        desired.set_image(present);
    }
    desired.image_check = Some(check);
}

/// The image that the cluster would stay on. None if there is no other, or if a ready pod proves the wished one.
fn present_image<'a>(observed: &'a Observed, wished: &str) -> Option<&'a str> {
    let ready = observed.pods.values().filter(|pod| pod.phase == Phase::Ready);
    let proven = Vec::from_iter(ready.map(|pod| pod.image.as_str()));
    if proven.contains(&wished) {
        return None;
    }
    let of_new_pods = observed.set.as_ref().map(|set| set.image.as_str()).filter(|&image| image != wished);
    of_new_pods.filter(|image| proven.contains(image)).or(proven.last().copied()).or(of_new_pods)
}
