//! The loops that run for as long as a storage node does.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use gmu_cluster::intent;
use gmu_engine::node::Input;
use gmu_engine::{Evictor, Host, Repacker};
use gmu_host::Handle;
use gmu_intent::Intent;
use gmu_runtime::clock;
use tokio::time::sleep;

use crate::driver::{Driver, DriverSlot, Outlets};

pub const INTENT_POLL: Duration = Duration::from_millis(250);
const REAP_EVERY: Duration = Duration::from_millis(100);
const REPACK_POLL: Duration = Duration::from_secs(1);
const EVICT_EVERY: Duration = Duration::from_millis(20);

pub async fn tick(driver: Arc<Driver>) {
    loop {
        driver.feed([Input::Tick]);
        sleep(driver.with_node(|node| node.settings().tick_interval())).await;
    }
}

pub async fn follow_intent(path: PathBuf, handle: Handle, driver: DriverSlot) {
    let mut complaint = String::new();
    loop {
        sleep(INTENT_POLL).await;
        let old = handle.with_intent(Intent::clone);
        match intent::read(&path).and_then(|new| intent::check_change(&old, new, &handle.services().name)) {
            Ok(new) if new == old => complaint.clear(),
            Ok(new) => {
                tracing::info!(revision = new.revision, strategy = ?new.cache.strategy, "intent changed");
                if let Some(Outlets { links, writes, .. }) = driver.get().map(|driver| &driver.outlets) {
                    links.follow(&new);
                    writes.iter().for_each(|writes| writes.set_durability(new.durability));
                }
                handle.set_intent(new);
                complaint.clear();
            }
            Err(error) if format!("{error:#}") == complaint => {}
            Err(error) => {
                complaint = format!("{error:#}");
                tracing::warn!("{complaint}; keeping the last good intent");
            }
        }
        let Some(driver) = driver.get() else { continue };
        let disk_full = driver.outlets.writes.as_ref().is_some_and(|writes| writes.is_disk_full());
        let settings =
            handle.with_intent(|intent| intent::settings(intent, &handle.services().budget, disk_full));
        if driver.with_node(|node| *node.settings() != settings) {
            driver.feed([Input::Settings(Box::new(settings))]);
        }
    }
}

pub async fn reap(handle: Handle) {
    loop {
        sleep(REAP_EVERY).await;
        if let Err(error) = gmu_engine::reap(&handle).await {
            tracing::debug!(%error, "some overdue keys wait for the next round");
        }
    }
}

pub async fn repack(handle: Handle) {
    let mut repacker = Repacker::default();
    loop {
        sleep(REPACK_POLL).await;
        for repacking in handle.reader().map(|reader| reader.repacking(&mut repacker)).unwrap_or_default() {
            // It fails only while the runtime shuts down.
            let _ = tokio::task::spawn_blocking(|| repacking.run()).await;
        }
    }
}

pub async fn evict(handle: Handle) {
    let mut evictor = Evictor::new(handle.services().budget.data_bytes, clock::random_id() as u8);
    loop {
        let evicts = handle.with_intent(|intent| !intent.eviction.is_none());
        sleep(if evicts { EVICT_EVERY } else { INTENT_POLL }).await;
        if let Err(error) = evictor.make_room(&handle).await {
            tracing::debug!(%error, "eviction waits for the next round");
        }
    }
}
