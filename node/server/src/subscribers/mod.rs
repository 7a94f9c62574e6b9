//! The service for caches that hold no partition. A stream for another node is passed on to it.

mod attached;
mod first_release;

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use gmu_engine::Host;
use gmu_engine::limits::MAX_SUBSCRIBERS;
use gmu_engine::node::NodeId;
use gmu_host::Handle;
use gmu_host::security::Token;
use gmu_proto::peer::subscriptions_server::{Subscriptions, SubscriptionsServer};
use gmu_proto::peer::{LocateRequest, Located, Opening, Parcel};
use gmu_wire::{HANDSHAKE_VERSION, MAX_FRAME_BYTES};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status, Streaming};

use crate::driver::DriverSlot;

/// A client sends larger reads as ordinary calls.
const MAX_CLIENT_PARCEL_BYTES: usize = 1 << 20;
const OPEN_WITHIN: Duration = Duration::from_secs(5);

type Parcels = BoxStream<'static, Result<Parcel, Status>>;

pub struct Service {
    handle: Handle,
    driver: DriverSlot,
    only_reads: bool,
    stop: CancellationToken,
    streams: Arc<Semaphore>,
}

/// For the gRPC port. Its streams end at `stop`, so that they do not hold the node up.
pub fn for_clients(
    handle: Handle,
    driver: DriverSlot,
    stop: CancellationToken,
) -> SubscriptionsServer<Service> {
    service(handle, driver, true, stop).max_decoding_message_size(MAX_CLIENT_PARCEL_BYTES)
}

/// For the peer port. Its streams last until the node has handed over.
pub fn for_members(handle: Handle, driver: DriverSlot) -> SubscriptionsServer<Service> {
    service(handle, driver, false, CancellationToken::new()).max_decoding_message_size(MAX_FRAME_BYTES)
}

fn service(
    handle: Handle,
    driver: DriverSlot,
    only_reads: bool,
    stop: CancellationToken,
) -> SubscriptionsServer<Service> {
    SubscriptionsServer::new(Service {
        handle,
        driver,
        only_reads,
        stop,
        streams: Arc::new(Semaphore::new(MAX_SUBSCRIBERS)),
    })
}

#[tonic::async_trait]
impl Subscriptions for Service {
    type SubscribeStream = Parcels;

    async fn locate(&self, _: Request<LocateRequest>) -> Result<Response<Located>, Status> {
        let (cluster_id, intent) = (self.cluster_id()?, self.handle.intent());
        let intent = serde_json::to_string(&intent).map_err(|cause| Status::internal(cause.to_string()))?;
        Ok(Response::new(Located { wire_version: HANDSHAKE_VERSION, cluster_id, intent }))
    }

    async fn subscribe(&self, request: Request<Streaming<Parcel>>) -> Result<Response<Parcels>, Status> {
        let permit = self.streams.clone().try_acquire_owned();
        let permit =
            permit.map_err(|_| Status::resource_exhausted("this node has all the subscribers it takes"))?;
        let (head, _, mut arriving) = request.into_parts();
        let token = Token::of(&head.into_headers());
        let first = timeout(OPEN_WITHIN, arriving.message()).await.unwrap_or(Ok(None))?;
        let mut opening = first.and_then(|parcel| parcel.opening).unwrap_or_default();
        opening.only_reads |= self.only_reads;
        if (opening.wire_version, opening.cluster_id) != (HANDSHAKE_VERSION, self.cluster_id()?) {
            return Err(Status::failed_precondition("this node is of another cluster or wire version"));
        }
        let parcels = match self.driver.get().filter(|driver| driver.outlets.links.ordinal() == opening.to) {
            Some(driver) => {
                attached::parcels(self.handle.clone(), driver.clone(), arriving, &opening).boxed()
            }
            None => self.relay(opening, arriving).await?,
        };
        // A client's stream ends when its token is withdrawn. A member has shown a certificate instead.
        let (security, is_member) = (self.handle.services().security.clone(), !self.only_reads);
        let parcels = parcels.take_while(move |_| {
            ready(is_member || security.grant_of(token).is_ok_and(|grant| !grant.is_confined()))
        });
        let parcels = parcels.take_until(self.stop.clone().cancelled_owned()).inspect(move |_| {
            let _held_until_the_end = &permit;
        });
        Ok(Response::new(parcels.boxed()))
    }
}

impl Service {
    fn cluster_id(&self) -> Result<u64, Status> {
        if self.handle.with_intent(|intent| intent.rules.is_ram_dur()) {
            return Err(Status::unimplemented("a RamDur cluster serves no subscribers"));
        }
        let id = self.handle.reader().map(|reader| reader.view().cluster.0);
        id.ok_or_else(|| Status::unavailable("this node has not served yet"))
    }

    async fn relay(&self, opening: Opening, arriving: Streaming<Parcel>) -> Result<Parcels, Status> {
        let node = NodeId::new(opening.to as usize).filter(|_| opening.may_relay);
        let address = node.and_then(|node| match self.driver.get() {
            Some(driver) => driver.outlets.links.address_of(node),
            None => self.handle.address_of(node.index()),
        });
        let address =
            address.ok_or_else(|| Status::not_found(format!("this is no way to node {}", opening.to)))?;
        let arriving = arriving.scan((), |(), parcel| ready(parcel.ok()));
        let relayed = gmu_subscription::subscribe(
            &self.handle.services().security.member_dialer(),
            &address,
            Opening { may_relay: false, ..opening },
            arriving,
        )
        .await;
        Ok(relayed
            .map_err(|error| Status::unavailable(format!("cannot reach node {}: {error}", opening.to)))?
            .boxed())
    }
}
