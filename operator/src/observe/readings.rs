//! Asks nodes how many keys they hold and how much memory those take, through their admin API.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::ensure;
use axum::body::Bytes;
use futures::future::join_all;
use gmu_intent::Memory;
use gmu_transport::Dialer;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::Request;
use hyper::client::conn::http2::handshake;
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde::Deserialize;

use super::PodState;
use crate::names::port;

const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_ANSWER_BYTES: usize = 1 << 20;

/// Part of a node's status. Only these fields are read, so that the rest may differ between versions.
#[derive(Clone, Copy, Debug, Deserialize)]
pub struct Reading {
    pub keys: u64,
    pub memory: Memory,
}

/// The answers of the ready nodes. One that is still loading would report too little.
pub async fn readings(pods: &BTreeMap<usize, PodState>, dialer: &Dialer) -> BTreeMap<usize, Reading> {
    let ready = pods.iter().filter(|(_, pod)| pod.phase == super::Phase::Ready);
    let questions = ready.map(|(&ordinal, pod)| async move {
        let address = SocketAddr::new(pod.ip?, port::PEER);
        let answer =
            tokio::time::timeout(TIMEOUT, ask(dialer, address)).await.unwrap_or_else(|late| Err(late.into()));
        let answer = answer.inspect_err(|error| tracing::warn!("no status from {address}: {error:#}"));
        Some((ordinal, answer.ok()?))
    });
    join_all(questions).await.into_iter().flatten().collect()
}

async fn ask(dialer: &Dialer, address: SocketAddr) -> anyhow::Result<Reading> {
    let stream = TokioIo::new(dialer.dial(&address.to_string()).await?);
    let (mut sender, connection) = handshake(TokioExecutor::new(), stream).await?;
    tokio::spawn(connection);
    let request = Request::get(format!("https://{address}/v1/status")).body(Empty::<Bytes>::new())?;
    let response = sender.send_request(request).await?;
    ensure!(response.status().is_success(), "it answered {}", response.status());
    let body = Limited::new(response.into_body(), MAX_ANSWER_BYTES).collect().await;
    let body = body.map_err(anyhow::Error::from_boxed)?.to_bytes();
    Ok(serde_json::from_slice(&body)?)
}

#[cfg(test)]
mod tests {
    use axum::Router;
    use axum::routing::get;
    use tokio::net::TcpListener;

    use super::*;

    async fn ask_one_that_serves(routes: Router) -> anyhow::Result<Reading> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(axum::serve(listener, routes).into_future());
        ask(&Dialer::default(), address).await
    }

    #[tokio::test]
    async fn reads_the_memory_and_ignores_the_rest() {
        let status = r#"{"name": "demo-0", "keys": 2, "memory": {"dataBytes": 5, "dataLimitBytes": 9}}"#;
        let Reading { keys, memory } =
            ask_one_that_serves(Router::new().route("/v1/status", get(status))).await.unwrap();
        assert_eq!((keys, memory.data_bytes, memory.data_limit_bytes), (2, 5, 9));
    }

    #[tokio::test]
    async fn an_error_is_no_reading() {
        let error = ask_one_that_serves(Router::new()).await.unwrap_err();
        assert_eq!(error.to_string(), "it answered 404 Not Found");
    }
}
