//! The operator's probes and metrics over HTTP.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use tokio::net::TcpListener;

use crate::context::Context;

/// `[::]` takes both IP families, and falls back to IPv4 on a kernel without IPv6.
pub async fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    match TcpListener::bind(address).await {
        Err(_) if address.ip() == Ipv6Addr::UNSPECIFIED => {
            TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port())).await
        }
        result => result,
    }
}

/// A standby is ready too: otherwise an upgrade of the Deployment would wait for a lease that the old
/// pod never gives up.
pub async fn serve(listener: TcpListener, context: Arc<Context>) -> io::Result<()> {
    let metrics = || async move { ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], context.metrics.render()) };
    let routes = Router::new()
        .route("/livez", get("ok\n"))
        .route("/readyz", get("ok\n"))
        .route("/metrics", get(metrics));
    axum::serve(listener, routes).await
}
