//! The calling end of the bus's links.

use std::time::Duration;

use anyhow::Context;
use futures::{SinkExt, StreamExt, channel::mpsc};
use gmu_host::Handle;
use gmu_host::bus::Peer;
use gmu_intent::ClusterVersion;
use gmu_proto::peer::bus_client::BusClient;
use gmu_proto::peer::{Greeting, Hubs, Notes};
use tokio::time::{sleep, timeout};

use super::{MAX_FRAME_BYTES, cluster_id, frames, receive};
use crate::connections::{CONNECT_WITHIN, connect};

const SHORTEST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// Calls another hub, and again whenever the link ends.
pub async fn call_hub(handle: Handle, ordinal: usize, called_from: impl Fn(usize) -> Option<String>) {
    let mut failures = 0;
    loop {
        let (cluster_id, listed) =
            (admitted(&handle).await, handle.with_intent(|intent| intent.members.get(ordinal).cloned()));
        if let Some(member) = listed {
            let address = called_from(ordinal).filter(|_| failures % 2 == 0).unwrap_or(member.address);
            let hubs = Hubs { caller: handle.services().name.clone(), callee: member.name.clone() };
            let greeting = Greeting { cluster_id, hubs: Some(hubs) };
            failures =
                if call(&handle, address, greeting, Peer::Hub(member.name)).await { 0 } else { failures + 1 };
        }
        sleep(pause(failures)).await;
    }
}

/// Calls the hubs in a random order until one accepts, and again whenever that link ends.
pub async fn call_parent(handle: Handle, endpoints: Vec<String>) {
    let mut failures = 0;
    loop {
        let (greeting, mut addresses) =
            (Greeting { cluster_id: admitted(&handle).await, hubs: None }, endpoints.clone());
        handle.with_intent(|intent| addresses.extend(intent.members.iter().map(|it| it.address.clone())));
        addresses.sort_unstable();
        addresses.dedup();
        fastrand::shuffle(&mut addresses);
        for address in addresses {
            if call(&handle, address, greeting.clone(), Peer::Parent).await {
                handle.services().bus.set_linked(false);
                failures = 0;
                break;
            }
        }
        sleep(pause(failures)).await;
        failures += 1;
    }
}

fn pause(failures: u32) -> Duration {
    SHORTEST_PAUSE.saturating_mul(failures).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
}

/// Waits until the cluster's version allows links, and gives the cluster's id.
async fn admitted(handle: &Handle) -> u64 {
    loop {
        match cluster_id(handle) {
            Some(id) if handle.cluster_version() >= ClusterVersion::SECOND => return id,
            _ => sleep(SHORTEST_PAUSE).await,
        }
    }
}

/// Carries one link until it ends, and says whether the callee had accepted it.
async fn call(handle: &Handle, address: String, greeting: Greeting, peer: Peer) -> bool {
    // The link opens only once it is accepted, so that no client waits for a peer that is away.
    let (mut leaving, queued) = mpsc::channel(0);
    let open = async {
        let channel = connect(&handle.services().security.member_dialer(), address.clone()).await?;
        leaving.feed(Notes { greeting: Some(greeting), notes: Vec::new() }).await?;
        let mut client = BusClient::new(channel).max_decoding_message_size(MAX_FRAME_BYTES);
        anyhow::Ok(timeout(2 * CONNECT_WITHIN, client.exchange(queued)).await.context("it does not answer")??)
    };
    let arriving = match open.await {
        Ok(response) => response.into_inner(),
        Err(cause) => {
            tracing::trace!(address, cause = %cause.root_cause(), "no link of the bus");
            return false;
        }
    };
    let bus = &handle.services().bus;
    let link = bus.open(peer);
    let cause = tokio::select! {
        received = receive(bus, &link, arriving) => received.err().map(|status| status.message().to_owned()),
        _ = frames(link.clone()).map(Ok).forward(leaving) => None,
    };
    bus.close(&link);
    tracing::info!(address, cause, "a link of the bus has ended");
    true
}
