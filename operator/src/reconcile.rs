//! One pass over one cluster.

use gmu_traces::Span;
use gmu_transport::{Dialer, Identity};

use crate::apply::Writer;
use crate::build::Builder;
use crate::context::Context;
use crate::desired::Desired;
use crate::error::Error;
use crate::names::Names;
use crate::observe::{self, Cluster, Observed};
use crate::plan::{self, Note, Plan, Reason, Step};
use crate::{image_check, memory_limit, secrets, status};

/// How soon the cluster needs another pass if no event asks for one.
pub enum NextPass {
    Gone,
    Raced,
    /// Autoscaling must see data grow in time.
    Autoscaled,
    Waiting,
    /// No event tells of a change in the nodes' memory.
    Measured,
    Settled,
}

pub async fn reconcile(context: &Context, names: &Names) -> Result<NextPass, Error> {
    let Some(cluster) = Cluster::fetch(&context.client, names).await? else { return Ok(NextPass::Gone) };
    let (children, mut observed) =
        Span::step("observe").cover(observe::observe(&context.client, names, &cluster)).await?;
    let writer = Writer { context, names, cluster: &cluster, children: &children };

    let desired = match validate(&cluster, &children, &observed, context, names) {
        Ok(desired) => desired,
        Err(obstacle) => {
            writer.write_status(status::stalled(&cluster, names, obstacle)).await?;
            return Ok(NextPass::Waiting);
        }
    };
    let (identity, holds, mut failures) =
        match Span::step("secrets").cover(secrets::reconcile(&writer, &desired)).await {
            Ok(outcome) => (Some(outcome.identity), outcome.holds, Vec::new()),
            Err(failure) => (None, Vec::new(), vec![failure]),
        };
    let mut plan = Span::step("plan").cover(make_plan(&desired, &mut observed, identity)).await;
    plan.holds.extend(holds);
    if !desired.paused {
        let builder = Builder { desired: &desired, observed: &observed, plan: &plan, owner: &cluster.uid };
        failures.extend(Span::step("apply").cover(writer.apply(&builder)).await);
    }

    // A refusal is for the cluster's owner to correct, and is no failure of the operator.
    let refusals = failures.extract_if(.., |failure| failure.is_refusal());
    plan.holds.extend(refusals.map(|refusal| Note::new(Reason::Refused, refusal.to_string())));
    let status = status::report(&cluster, &desired, &observed, &plan);
    let settled = status::is_settled(&status);
    Span::step("status").cover(writer.write_status(status)).await?;

    let raced = failures.iter().any(Error::is_race);
    match failures.into_iter().find(|failure| !failure.is_race()) {
        Some(failure) => Err(failure),
        None if raced => Ok(NextPass::Raced),
        None if desired.autoscaling.is_some() && !desired.hibernate => Ok(NextPass::Autoscaled),
        None if settled => Ok(NextPass::Measured),
        None => Ok(NextPass::Waiting),
    }
}

pub fn validate(
    cluster: &Cluster,
    children: &observe::Children,
    observed: &Observed,
    context: &Context,
    names: &Names,
) -> Result<Desired, Note> {
    let invalid = |why: &dyn ToString| Note::new(Reason::InvalidSpec, why.to_string());
    let spec =
        cluster.spec.as_ref().map_err(|error| invalid(&format!("the spec does not parse: {error}")))?;
    children.check_ownership(names, &cluster.uid, spec)?;
    let default_image = observed.pinned_image().unwrap_or(&context.default_image);
    let mut desired = Desired::new(names, spec, default_image).map_err(|error| invalid(&error))?;
    image_check::apply(&mut desired, observed);
    memory_limit::apply(&mut desired, observed);
    Ok(desired)
}

async fn make_plan(
    desired: &Desired,
    observed: &mut Observed,
    identity: Option<Result<Identity, Note>>,
) -> Plan {
    match identity {
        Some(Ok(identity)) => {
            observed.readings =
                observe::readings(&observed.pods, &Dialer::member(Some(identity.into()))).await;
            plan::plan(desired, observed)
        }
        // Without a good certificate, a pod that restarted now could not come back.
        bad_or_unknown => {
            let mut plan = plan::plan(desired, observed);
            plan.independent.retain(|step| !matches!(step, Step::Evict(_)));
            plan.holds.extend(bad_or_unknown.and_then(Result::err));
            plan
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::Reason;
    use crate::plan::tests::World;

    #[tokio::test]
    async fn no_pod_is_restarted_while_the_certificate_is_bad() {
        let evicts = |plan: &Plan| plan.independent.iter().any(|step| matches!(step, Step::Evict(_)));
        let mut world = World::settled(3);
        world.edit("image", "gmu:2").pass_image_check().prepare();
        assert!(evicts(&world.plan()));
        let bad = Some(Err(Note::new(Reason::BadCertificate, "it has expired")));
        assert!(!evicts(&make_plan(&world.desired(), &mut world.observed, bad).await));
    }
}
