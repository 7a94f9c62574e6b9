//! A rolling upgrade from the first release, which runs beside the random faults.

use std::time::Duration;

use gmu_intent::ClusterVersion;

use crate::{Failure, Release, Sim};

/// Some seeds hold the version, take nodes back and bring them forward again. Returns once the version has risen.
pub async fn roll_out(sim: &Sim) -> Result<(), Failure> {
    let mut random = sim.world().random.fork();
    let is_held = random.bool();
    if is_held {
        sim.intend(|intent| intent.hold_version = true);
        // The operator, too, restarts nothing until the view has taken the intent up.
        let revision = sim.world().intent.goal.revision;
        sim.until("the hold did not arrive", || {
            sim.view().is_some_and(|view| view.goal.revision >= revision)
        })
        .await?;
    }
    upgrade_all(sim, &mut random).await;
    if is_held {
        sim.sleep(Duration::from_millis(random.u64(..2000))).await;
        for _ in 0..random.usize(1..=2) {
            let node = random.usize(..sim.world().machines.len());
            restart_as(sim, node, ClusterVersion::FIRST, &mut random).await;
        }
        upgrade_all(sim, &mut random).await;
        sim.intend(|intent| intent.hold_version = false);
    }
    sim.until("the version did not rise", || {
        sim.view().is_some_and(|view| view.version == ClusterVersion::NEWEST)
    })
    .await
}

async fn upgrade_all(sim: &Sim, random: &mut fastrand::Rng) {
    let next =
        || sim.world().machines.iter().rposition(|machine| machine.release.reads < ClusterVersion::NEWEST);
    while let Some(node) = next() {
        restart_as(sim, node, ClusterVersion::NEWEST, random).await;
    }
}

async fn restart_as(sim: &Sim, node: usize, version: ClusterVersion, random: &mut fastrand::Rng) {
    sim.install(node, Release::of(version));
    if random.bool() {
        sim.stop(node).await;
    }
    sim.kill(node);
    sim.sleep(Duration::from_millis(random.u64(..300))).await;
    sim.start(node);
    sim.sleep(Duration::from_millis(random.u64(..2500))).await;
}
