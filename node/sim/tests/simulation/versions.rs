//! Clusters before, during and after the rise of their version.

use gmu_engine::Freshness;
use gmu_intent::ClusterVersion;
use gmu_sim::{Client, FIRST_SUBSCRIBER, Failure, Mode, Release, Run, Setup, Sim, Trial, Variant};

use crate::{scenario, seconds};

const OLD: ClusterVersion = ClusterVersion::FIRST;
const NEW: ClusterVersion = ClusterVersion::NEWEST;

fn released() -> Setup {
    Setup { release: OLD, subscribers: 1, ..Setup::default() }
}

async fn restart_as(sim: &Sim, node: usize, version: ClusterVersion) {
    sim.install(node, Release::of(version));
    sim.stop(node).await;
    sim.start(node);
    sim.settled().await.unwrap();
}

/// The version, after long enough for any rise that is due.
async fn version(sim: &Sim) -> ClusterVersion {
    sim.sleep(seconds(15)).await;
    sim.view().unwrap().version
}

#[test]
fn a_new_cluster_has_the_newest_version_that_its_nodes_support() {
    scenario(Setup::default(), async |sim| assert_eq!(sim.view().unwrap().version, NEW));
    scenario(released(), async |sim| assert_eq!(version(sim).await, OLD));
}

#[test]
fn the_version_rises_with_the_last_node_and_an_old_subscriber_goes_on() {
    scenario(released(), async |sim| {
        for node in 0..3 {
            assert_eq!(version(sim).await, OLD);
            restart_as(sim, node, NEW).await;
        }
        assert_eq!(version(sim).await, NEW);
        let mut client = Client::new(sim);
        let writer = client.update(FIRST_SUBSCRIBER, &[], &["key"]).await.unwrap();
        assert_eq!(client.read(FIRST_SUBSCRIBER, Freshness::Fresh, &["key"]).await.unwrap(), [Some(writer)]);
    });
}

/// If the other two rose without it, it could never come back.
#[test]
fn the_version_waits_for_a_node_that_is_away() {
    scenario(released(), async |sim| {
        restart_as(sim, 0, NEW).await;
        restart_as(sim, 1, NEW).await;
        sim.kill(2);
        assert_eq!(version(sim).await, OLD);
        sim.start(2);
        assert_eq!(version(sim).await, OLD);
    });
}

#[test]
fn a_hold_keeps_the_way_back_open_until_it_ends() {
    scenario(released(), async |sim| {
        sim.intend(|intent| intent.hold_version = true);
        for (node, release) in [(0, NEW), (1, NEW), (2, NEW), (1, OLD), (1, NEW)] {
            restart_as(sim, node, release).await;
            assert_eq!(version(sim).await, OLD);
        }
        sim.intend(|intent| intent.hold_version = false);
        assert_eq!(version(sim).await, NEW);
    });
}

#[test]
fn upgrades_survive_faults_under_every_protocol() {
    for (variant, seeds) in [(Variant::Gmu, 150), (Variant::Changing, 150)] {
        (0..seeds).for_each(|seed| _ = Trial(Mode::Upgrade, variant).check(seed, false).unwrap());
    }
}

#[test]
fn a_rise_that_comes_too_soon_is_caught() {
    let fails = |seed| {
        let run = Run::new(Trial(Mode::Upgrade, Variant::Gmu), seed);
        run.sim.install(0, Release { reads: OLD, claims: NEW });
        run.sim.kill(0);
        run.sim.start(0);
        matches!(run.check(), Err(Failure::Unreadable { node: 0, .. }))
    };
    assert!((0..100).any(fails), "no seed showed the planted fault");
}
