//! The two calls that a subscriber makes.

use std::time::Duration;

use anyhow::ensure;
use futures::{Stream, StreamExt, stream};
use gmu_intent::Intent;
use gmu_proto::peer::subscriptions_client::SubscriptionsClient;
use gmu_proto::peer::{LocateRequest, Opening, Parcel};
use gmu_transport::{Authorized, Dialer};
use gmu_wire::{HANDSHAKE_VERSION, MAX_FRAME_BYTES};
use tokio::time::timeout;
use tonic::Streaming;
use tonic::transport::Endpoint;

/// Long enough for an endpoint that relays the call to make its own connection to the node.
const ANSWER_WITHIN: Duration = Duration::from_secs(3);
const PING_AFTER: Duration = Duration::from_secs(1);

/// A cluster, and where its nodes are.
#[derive(Clone, Debug)]
pub struct Location {
    /// The id that it drew when it was formed.
    pub cluster_id: u64,
    /// Its members and settings.
    pub intent: Intent,
}

async fn connect(dialer: &Dialer, address: &str) -> anyhow::Result<SubscriptionsClient<Authorized>> {
    let endpoint = Endpoint::from_shared(format!("http://{address}"))?
        .http2_keep_alive_interval(PING_AFTER)
        .keep_alive_timeout(ANSWER_WITHIN);
    Ok(SubscriptionsClient::new(dialer.channel(&endpoint).await?).max_decoding_message_size(MAX_FRAME_BYTES))
}

pub(crate) async fn locate(dialer: &Dialer, address: &str) -> anyhow::Result<Location> {
    let call =
        async { anyhow::Ok(connect(dialer, address).await?.locate(LocateRequest {}).await?.into_inner()) };
    let located = timeout(ANSWER_WITHIN, call).await??;
    ensure!(
        located.wire_version == HANDSHAKE_VERSION,
        "the cluster speaks wire version {}",
        located.wire_version
    );
    Ok(Location { cluster_id: located.cluster_id, intent: serde_json::from_str(&located.intent)? })
}

/// Opens a stream. It succeeds only once the node that `opening` names has accepted it.
pub async fn subscribe(
    dialer: &Dialer,
    address: &str,
    opening: Opening,
    parcels: impl Stream<Item = Parcel> + Send + 'static,
) -> anyhow::Result<Streaming<Parcel>> {
    let parcels = stream::iter([Parcel { opening: Some(opening), ..Parcel::default() }]).chain(parcels);
    let call = async { anyhow::Ok(connect(dialer, address).await?.subscribe(parcels).await?.into_inner()) };
    timeout(ANSWER_WITHIN, call).await?
}
