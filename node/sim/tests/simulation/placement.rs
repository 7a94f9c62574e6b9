//! Placement by the sizes that heartbeats carry.

use gmu_engine::message::Message;
use gmu_intent::Strategy;
use gmu_sim::{Fate, Setup, Sim};

use crate::{fill, one_shot, put, seconds, setup, unchecked};

const LIMIT_BYTES: u64 = 2_000_000;

fn set_zones(sim: &Sim, zones: [&str; 3]) {
    sim.intend(|intent| {
        intent.goal.nodes.iter_mut().zip(zones).for_each(|(node, zone)| node.zone = Some(zone.into()))
    });
}

/// Three nodes in three zones are 70% full, and one returns in another's zone. Gives the percent of the fullest.
async fn fullest_after_a_zone_is_lost(sim: &Sim) -> u64 {
    set_zones(sim, ["a", "b", "c"]);
    sim.settled().await.unwrap();
    fill(sim, 7650).await;
    sim.sleep(seconds(3)).await;
    set_zones(sim, ["a", "b", "b"]);
    sim.sleep(seconds(60)).await;
    (0..3).map(|node| sim.health(node).unwrap().usage.data_bytes * 100 / LIMIT_BYTES).max().unwrap()
}

#[test]
fn o20_no_node_is_overfilled_for_the_sake_of_zones() {
    unchecked(Setup { data_limit_bytes: LIMIT_BYTES, ..setup(2, Strategy::None) }, async |sim| {
        let fullest = fullest_after_a_zone_is_lost(sim).await;
        assert!((70..=80).contains(&fullest), "{fullest}");
        sim.settled().await.unwrap();
        let epoch = sim.view().unwrap().epoch;
        one_shot(sim, 0, (0..300).map(|number| put(&format!("new {number}"), "v")).collect()).await.unwrap();
        sim.sleep(seconds(60)).await;
        assert_eq!(sim.view().unwrap().epoch, epoch, "placement has come to rest");
    });
}

#[test]
fn sizes_that_are_not_told_are_caught() {
    unchecked(Setup { data_limit_bytes: LIMIT_BYTES, ..setup(2, Strategy::None) }, async |sim| {
        sim.rule(|_, _, message| {
            if let Message::Heartbeat(heartbeat) = message {
                heartbeat.holdings = None;
            }
            Fate::Deliver
        });
        assert!(fullest_after_a_zone_is_lost(sim).await > 85);
    });
}
