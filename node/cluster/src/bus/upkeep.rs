//! Watches for the times when the bus may lose the announcement of a commit, and reports a gap then.

use std::sync::Arc;
use std::time::{Duration, Instant};

use gmu_engine::Host;
use gmu_host::Handle;
use gmu_host::bus::{Link, PATIENCE, Peer};
use gmu_intent::ClusterVersion;
use tokio::time::sleep;

const LOOK_EVERY: Duration = Duration::from_millis(100);
/// Clients wait while the node is not linked yet, so it looks more often then.
const LOOK_EVERY_AT_FIRST: Duration = Duration::from_millis(10);
/// How often a gap is reported while an announcement could be lost, and how often links are pinged for trackers.
const SWEEP_EVERY: Duration = Duration::from_secs(1);

/// Runs for as long as the node does. `lacks_link` says whether the node needs more links than those it is given.
pub async fn run(handle: Handle, lacks_link: fn(&Handle, &[Arc<Link>]) -> bool) {
    let (bus, metrics) = (&handle.services().bus, &handle.services().metrics);
    let (mut epoch, mut swept_at, mut unlinked_since) = (None, Instant::now(), None);
    loop {
        let is_allowed = handle.cluster_version() >= ClusterVersion::SECOND;
        sleep(if is_allowed && !bus.is_linked() { LOOK_EVERY_AT_FIRST } else { LOOK_EVERY }).await;
        let Some(reader) = handle.reader().filter(|_| handle.cluster_version() >= ClusterVersion::SECOND)
        else {
            // A client may have begun to track keys before this node knew that the cluster has no bus yet.
            if bus.has_trackers() && swept_at.elapsed() >= SWEEP_EVERY {
                swept_at = Instant::now();
                bus.forget_idle_trackers();
                bus.note_gap();
            }
            continue;
        };
        // The barrier between epochs settles the commits of nodes that have died.
        if epoch.replace(reader.view().epoch) != Some(reader.view().epoch) {
            bus.note_gap();
        }
        let mut links = bus.links();
        // Its leaves do better with another hub, if this one is stopping or cut off.
        if links.iter().any(|link| link.peer == Peer::Leaf) && !handle.is_ready() {
            links.iter().filter(|link| link.peer == Peer::Leaf).for_each(|link| link.ended.cancel());
        }
        links.retain(|link| link.is_greeted());
        metrics.bus_links.set(links.len() as i64);
        if !bus.is_linked() {
            let waited = unlinked_since.get_or_insert_with(Instant::now).elapsed();
            if waited > PATIENCE || !lacks_link(&handle, &links) {
                bus.set_linked(true);
                unlinked_since = None;
            }
        }
        if swept_at.elapsed() >= SWEEP_EVERY {
            swept_at = Instant::now();
            bus.forget_idle_keys();
            bus.forget_idle_trackers();
            if bus.is_in_doubt() || lacks_link(&handle, &links) {
                bus.report_gap();
            } else if !handle.is_ready() {
                // The others may have gone on to an epoch that this node has not heard of.
                bus.note_gap();
            }
            if bus.has_trackers() {
                let bus = bus.clone();
                tokio::spawn(async move { bus.ping_links().await });
            }
        }
    }
}

/// A hub needs a link to each other one that serves.
pub fn lacks_hub(handle: &Handle, links: &[Arc<Link>]) -> bool {
    let is_linked = |name: &str| links.iter().any(|link| matches!(&link.peer, Peer::Hub(hub) if hub == name));
    let status = handle.status();
    status.view.is_none_or(|view| {
        view.members
            .iter()
            .any(|member| member.serving && member.name != status.name && !is_linked(&member.name))
    })
}

/// A leaf needs one link.
pub fn lacks_parent(_: &Handle, links: &[Arc<Link>]) -> bool {
    links.is_empty()
}
