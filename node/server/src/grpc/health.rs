//! The standard health service. Serving means ready.

use std::time::Duration;

use futures::stream::BoxStream;
use futures::{StreamExt, stream};
use gmu_host::Handle;
use gmu_proto::v1::store_server::SERVICE_NAME;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse, health_server};

const WATCH_EVERY: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(super) struct Health {
    pub handle: Handle,
    pub stop: CancellationToken,
}

impl Health {
    fn status_of(&self, service: &str) -> ServingStatus {
        match service {
            "" | SERVICE_NAME if self.handle.is_ready() && !self.stop.is_cancelled() => {
                ServingStatus::Serving
            }
            "" | SERVICE_NAME => ServingStatus::NotServing,
            _ => ServingStatus::ServiceUnknown,
        }
    }

    /// `None` once the node stops, so that a watch does not hold it up.
    async fn change_from(&self, last: Option<ServingStatus>, service: &str) -> Option<ServingStatus> {
        loop {
            let stopped = self.stop.is_cancelled();
            match self.status_of(service) {
                status if Some(status) != last => return Some(status),
                _ if stopped => return None,
                _ => sleep(WATCH_EVERY).await,
            }
        }
    }
}

#[tonic::async_trait]
impl health_server::Health for Health {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        match self.status_of(&request.get_ref().service) {
            ServingStatus::ServiceUnknown => Err(Status::not_found("there is no such service")),
            status => Ok(Response::new(HealthCheckResponse { status: status.into() })),
        }
    }

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let start = (self.clone(), request.into_inner().service, None);
        let changes = stream::unfold(start, |(health, service, last)| async move {
            let status = health.change_from(last, &service).await?;
            Some((Ok(HealthCheckResponse { status: status.into() }), (health, service, Some(status))))
        });
        Ok(Response::new(changes.boxed()))
    }
}
