//! Logs what a person should know about a node, once each time that it begins.

use std::sync::Arc;
use std::time::Duration;

use gmu_engine::node::Health;
use gmu_host::Handle;
use gmu_intent::Intent;
use tokio::time::sleep;

use crate::driver::Driver;

const LOOK_EVERY: Duration = Duration::from_millis(500);

pub async fn report(handle: Handle, driver: Arc<Driver>) {
    let mut known = Vec::new();
    loop {
        let health = driver.health();
        let present = handle.with_intent(|intent| concerns(&health, intent));
        present
            .iter()
            .filter(|concern| !known.contains(*concern))
            .for_each(|concern| tracing::warn!("{concern}"));
        known = present;
        sleep(LOOK_EVERY).await;
    }
}

fn concerns(health: &Health, intent: &Intent) -> Vec<String> {
    let differing = Vec::from_iter(health.differing.iter().map(|partition| partition.0));
    let awaited = health.view.as_ref().and_then(|view| intent.check_version(view.version).err());
    let all = [
        health
            .was_rolled_back
            .then(|| "this node started from a disk from the past, whose copies were not trusted".to_owned()),
        (!differing.is_empty()).then(|| {
            format!("the replicas of partitions {differing:?} differ, and none is known to be newer")
        }),
        health
            .copying_lacks_room
            .then(|| "copying has stopped, to keep room for writes; add memory or nodes".to_owned()),
        awaited.map(|awaited| awaited.to_string()),
    ];
    all.into_iter().flatten().collect()
}
