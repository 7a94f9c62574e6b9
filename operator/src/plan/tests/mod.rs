//! Tables of situations and the plan for each, and whole stories played out in a model.
//!
//! A test named `oN_...` covers the case of that number in `e2e/cases.md`.

mod autoscaling;
mod hibernation;
mod limits;
mod scaling;
mod stories;
mod upkeep;
mod versions;
mod world;

pub use world::World;

use super::Step;
use crate::child::Child;

/// A name, what happens to a settled cluster, and the plan that must follow.
type Case = (&'static str, fn(&mut World), &'static str);

fn check(replicas: usize, cases: &[Case]) {
    for (name, arrange, expected) in cases {
        let mut world = World::settled(replicas);
        arrange(&mut world);
        assert_eq!(describe(&world), *expected, "{name}");
    }
}

/// How the plan differs from what is there.
fn describe(world: &World) -> String {
    let (plan, observed) = (world.plan(), &world.observed);
    let (members, staying) = (plan.intent.members.len(), plan.staying());
    let mut parts = Vec::new();
    if members > 0 && observed.intent.as_ref() != Some(&plan.intent) {
        let copies = plan.intent.replication_factor;
        parts.push(format!("intent: {staying} stay, {} drain, {copies} copies", members - staying));
    }
    if observed.set.as_ref().map_or(0, |set| set.replicas) != plan.replicas {
        parts.push(format!("pods: {}", plan.replicas));
    }
    let steps = plan.sequence.iter().chain(&plan.independent);
    parts.extend(
        steps
            .filter(|step| !matches!(step, Step::Ensure(_) | Step::Remove(Child::ImageCheck)))
            .map(|step| format!("{step:?}")),
    );
    parts.extend(plan.holds.iter().map(|hold| format!("held: {:?}", hold.reason)));
    if parts.is_empty() { "nothing".into() } else { parts.join("; ") }
}
