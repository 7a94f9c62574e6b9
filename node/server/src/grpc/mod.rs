//! The gRPC front end: the store, backups, health and reflection.

mod admitted;
mod backup;
mod health;
mod scan;
mod status;
mod store;
mod transact;
mod watch;

use std::io;

use axum::http::StatusCode;
use axum::response::IntoResponse;
use axum::{Router, middleware};
use gmu_host::Handle;
use gmu_proto::MAX_REQUEST_BYTES;
use gmu_proto::backup::backup_server::BackupServer;
use gmu_proto::v1::store_server::StoreServer;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic_health::pb::health_server::HealthServer;

use self::backup::Backup;
use self::health::Health;
pub(crate) use self::status::denied;
use self::store::Store;
use crate::driver::DriverSlot;
use crate::subscribers;
use crate::watches::Watches;

/// Health and reflection requests hold one name. They answer even when the node admits nothing else.
const MAX_SMALL_REQUEST_BYTES: usize = 4 << 10;

/// Streams that would never end by themselves end at `stop`.
pub(crate) fn router(
    handle: &Handle,
    driver: DriverSlot,
    watches: &Watches,
    stop: &CancellationToken,
) -> io::Result<Router> {
    let store =
        StoreServer::new(Store(handle.clone(), watches.clone())).max_decoding_message_size(MAX_REQUEST_BYTES);
    let backup = BackupServer::new(Backup { handle: handle.clone(), stop: stop.clone() });
    let admitted = Routes::new(store)
        .add_service(backup.max_decoding_message_size(MAX_REQUEST_BYTES))
        .into_axum_router()
        .route_layer(middleware::from_fn_with_state(handle.clone(), admitted::admit));
    let subscriptions = subscribers::for_clients(handle.clone(), driver, stop.clone());
    let health = HealthServer::new(Health { handle: handle.clone(), stop: stop.clone() });
    let (v1, v1alpha) = (reflection().build_v1(), reflection().build_v1alpha());
    let router: Router = Routes::from(admitted)
        .add_service(subscriptions)
        .add_service(health.max_decoding_message_size(MAX_SMALL_REQUEST_BYTES))
        .add_service(v1.map_err(io::Error::other)?.max_decoding_message_size(MAX_SMALL_REQUEST_BYTES))
        .add_service(v1alpha.map_err(io::Error::other)?.max_decoding_message_size(MAX_SMALL_REQUEST_BYTES))
        .into_axum_router()
        .fallback(unknown_call);
    Ok(router)
}

fn reflection() -> tonic_reflection::server::Builder<'static> {
    tonic_reflection::server::Builder::configure()
        .register_encoded_file_descriptor_set(gmu_proto::DESCRIPTORS)
        .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
}

/// gRPC's answer has the HTTP status 200, which someone who came with `curl` would take for success.
async fn unknown_call(headers: axum::http::HeaderMap) -> axum::response::Response {
    if crate::front::is_grpc(&headers) {
        return tonic::Status::unimplemented("there is no such call").into_http();
    }
    let message = "this is the gRPC port; HTTP has its own, by default the next one";
    let body = serde_json::json!({"code": "wrong_endpoint", "message": message});
    (StatusCode::MISDIRECTED_REQUEST, axum::Json(body)).into_response()
}
