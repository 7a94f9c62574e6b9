//! Runs the Job that checks a new image, and says what came of it.

use super::{Note, Plan, Reason, Step};
use crate::child::Child;
use crate::desired::Desired;
use crate::image_check::{ImageCheck, Verdict};
use crate::observe::Observed;

/// It comes after the restarts, since it may take one back.
pub fn plan(desired: &Desired, observed: &Observed, plan: &mut Plan) {
    // A Job cannot be edited, so one for another image is replaced.
    match (&observed.image_check, desired.image_check.as_ref().map(ImageCheck::wish)) {
        (Some(run), wish) if wish.as_ref() != Some(&run.wish) => {
            plan.independent.push(Step::Remove(Child::ImageCheck))
        }
        (None, Some(_)) => plan.independent.push(Step::Ensure(Child::ImageCheck)),
        _ => {}
    }
    let Some(ImageCheck { image, version, verdict }) = &desired.image_check else { return };
    let job = Child::ImageCheck.title(&desired.names);
    match verdict {
        Verdict::Pending => {
            // Settings that changed with the image wait for it, or each pod would restart twice.
            plan.independent.retain(|step| !matches!(step, Step::Evict(_)));
            let message = format!("{job} is checking that {image} supports cluster version {version}");
            plan.progress.push(Note::new(Reason::Updating, message));
        }
        Verdict::Refused => {
            let kept = desired.pod.image.as_deref().unwrap_or_default();
            let message = format!(
                "{job} found that {image} does not support cluster version {version}, so the pods keep {kept}; a \
                 version never falls, so choose a newer image, or restore a backup into a new cluster"
            );
            plan.holds.push(Note::new(Reason::ImageTooOld, message));
        }
        Verdict::Supported | Verdict::Unknown => {}
    }
}
