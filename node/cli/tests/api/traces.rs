//! What an OTLP receiver gets.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use axum::{Router, body::Bytes, routing::post};
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::trace::v1::Span;
use prost::Message;
use tokio::net::TcpListener;

use crate::rig::{Cluster, eventually, gmu};

/// Each span, with the node that sent it.
fn spans(request: Bytes) -> Vec<(String, Span)> {
    assert!(!request.windows(7).any(|bytes| bytes == b"private"), "a span has a key or a value");
    let mut spans = Vec::new();
    for resource in ExportTraceServiceRequest::decode(request).unwrap().resource_spans {
        let instance =
            resource.resource.unwrap().attributes.into_iter().find(|it| it.key == "service.instance.id");
        let Some(Value::StringValue(node)) = instance.unwrap().value.unwrap().value else {
            panic!("no name")
        };
        spans.extend(
            resource.scope_spans.into_iter().flat_map(|scope| scope.spans).map(|span| (node.clone(), span)),
        );
    }
    spans
}

#[tokio::test(flavor = "multi_thread")]
async fn one_trace_follows_a_transaction_across_nodes() {
    let (listener, received) =
        (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::new(Mutex::new(Vec::new())));
    let (mut dev, sink) = (gmu(), received.clone());
    dev.env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{}", listener.local_addr().unwrap()))
        .env("OTEL_BSP_SCHEDULE_DELAY", "50")
        .env("NO_PROXY", "*");
    let receive = async move |request| sink.lock().unwrap().extend(spans(request));
    tokio::spawn(axum::serve(listener, Router::new().route("/v1/traces", post(receive))).into_future());

    let cluster = Cluster::start_as(dev, &["--replication-factor", "3"]);
    let node = cluster.node(0);
    let parent = format!("00-{}-{}-01", "ab".repeat(16), "cd".repeat(8));
    node.http.send("PUT", "/v1/kv/private-key", &[("traceparent", &parent)], b"private-value").text();
    node.resp().ask("INCR private-count");
    node.client().await.transact(|tx| async move { tx.put("private-key", "v") }).await.unwrap();

    for name in ["PUT /v1/kv/{*key}", "redis incr", "gmu.v1.Store/Transact"] {
        let root = eventually(&format!("{name} has spans from both other replicas"), || {
            let spans = received.lock().unwrap();
            let (_, root) = spans.iter().find(|(node, span)| node == "node-0" && span.name == name)?;
            let is_child = |span: &Span| {
                (&span.trace_id, &span.parent_span_id, &span.name[..])
                    == (&root.trace_id, &root.span_id, "prepare")
            };
            let nodes = BTreeSet::from_iter(
                spans.iter().filter(|(_, span)| is_child(span)).map(|(node, _)| &node[..]),
            );
            (nodes == ["node-1", "node-2"].into()).then(|| root.clone())
        });
        assert_eq!(root.trace_id == [0xab; 16], name.starts_with("PUT"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn o26_spans_are_compressed_if_the_environment_says_so() {
    let (listener, received) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::new(Mutex::new(None)));
    let (mut dev, sink) = (gmu(), received.clone());
    dev.env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{}", listener.local_addr().unwrap())).envs([
        ("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip"),
        ("OTEL_BSP_SCHEDULE_DELAY", "50"),
        ("NO_PROXY", "*"),
    ]);
    let receive = async move |request: Bytes| *sink.lock().unwrap() = Some(request);
    tokio::spawn(axum::serve(listener, Router::new().route("/v1/traces", post(receive))).into_future());
    let cluster = Cluster::start_as(dev, &["--nodes", "1"]);
    cluster.node(0).resp().ask("INCR count");
    assert!(eventually("spans arrive", || received.lock().unwrap().take()).starts_with(b"\x1f\x8b"));
}
