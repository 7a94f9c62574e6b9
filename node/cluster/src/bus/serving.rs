//! The answering end of the bus's links.

use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use gmu_host::Handle;
use gmu_host::bus::Peer;
use gmu_proto::peer::bus_server::{Bus, BusServer};
use gmu_proto::peer::{Greeting, Notes, SurveyRequest, SurveyResponse};
use tokio::runtime;
use tokio::time::timeout;
use tonic::{Request, Response, Status, Streaming};

use super::{MAX_FRAME_BYTES, cluster_id, frames, receive, survey};
use crate::intent;

const GREET_WITHIN: Duration = Duration::from_secs(5);

/// Accepts links on a hub's peer port.
pub struct Service {
    handle: Handle,
    runtime: runtime::Handle,
}

/// Notes are acted on in the caller's runtime, so that a message with many subscribers holds up no heartbeat.
pub fn service(handle: Handle) -> BusServer<Service> {
    BusServer::new(Service { handle, runtime: runtime::Handle::current() })
        .max_decoding_message_size(MAX_FRAME_BYTES)
}

#[tonic::async_trait]
impl Bus for Service {
    type ExchangeStream = BoxStream<'static, Result<Notes, Status>>;

    async fn exchange(
        &self,
        request: Request<Streaming<Notes>>,
    ) -> Result<Response<Self::ExchangeStream>, Status> {
        let mut arriving = request.into_inner();
        let first = timeout(GREET_WITHIN, arriving.message()).await.unwrap_or(Ok(None))?;
        let peer = self.admit(first.and_then(|frame| frame.greeting).unwrap_or_default())?;
        let bus = self.handle.services().bus.clone();
        let link = bus.open(peer);
        let leaving = frames(link.clone()).map(Ok).boxed();
        self.runtime.spawn(async move {
            // However it ends, it is for the caller to call again.
            let _ = receive(&bus, &link, arriving).await;
            bus.close(&link);
        });
        Ok(Response::new(leaving))
    }

    async fn survey(&self, request: Request<SurveyRequest>) -> Result<Response<SurveyResponse>, Status> {
        let SurveyRequest { greeting, with_keys } = request.into_inner();
        self.admit(greeting.unwrap_or_default())?;
        Ok(Response::new(survey::answer(&self.handle, with_keys)))
    }
}

impl Service {
    fn admit(&self, greeting: Greeting) -> Result<Peer, Status> {
        let (handle, name) = (&self.handle, &self.handle.services().name);
        if cluster_id(handle) != Some(greeting.cluster_id) {
            return Err(Status::failed_precondition("this node has not served in that cluster"));
        }
        let is_hub = || handle.with_intent(|intent| intent::ordinal(intent, name).is_some());
        match greeting.hubs {
            Some(hubs) if hubs.callee == *name => Ok(Peer::Hub(hubs.caller)),
            Some(hubs) => Err(Status::failed_precondition(format!("this is {name}, not {}", hubs.callee))),
            None if is_hub() && handle.is_ready() && handle.services().bus.is_linked() => Ok(Peer::Leaf),
            None => Err(Status::unavailable("this node is not ready to pass notes on")),
        }
    }
}
