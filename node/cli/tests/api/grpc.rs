//! The gRPC API, through the generated client.

use futures::{channel::mpsc, stream};
use gmu_proto::{
    CODE_TRAILER, SESSION_TRAILER,
    v1::{
        self,
        store_client::StoreClient,
        transact_request::{Begin, Commit, Write},
    },
};
use tonic::{Code, Status, Streaming, transport::Channel};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};

use crate::rig::Cluster;

pub fn cause(status: &Status) -> (Code, &str) {
    (status.code(), status.metadata().get(CODE_TRAILER).map_or("", |code| code.to_str().unwrap()))
}

pub fn put(key: &str, value: impl Into<Vec<u8>>) -> v1::PutRequest {
    v1::PutRequest { key: key.into(), value: value.into(), ..Default::default() }
}

fn get(key: &str) -> v1::GetRequest {
    v1::GetRequest { key: key.into(), ..Default::default() }
}

fn read(key: &str) -> v1::TransactRequest {
    v1::TransactRequest { reads: vec![key.into()], ..Default::default() }
}

fn write(key: &str, value: &str) -> v1::TransactRequest {
    v1::TransactRequest {
        writes: vec![Write { key: key.into(), value: Some(value.into()), attributes: None }],
        ..Default::default()
    }
}

fn commit(request: v1::TransactRequest) -> v1::TransactRequest {
    v1::TransactRequest { commit: Some(Commit::default()), ..request }
}

struct Interactive(mpsc::UnboundedSender<v1::TransactRequest>, Streaming<v1::TransactResponse>);

impl Interactive {
    async fn open(stub: &mut StoreClient<Channel>) -> Self {
        let (requests, queue) = mpsc::unbounded();
        Self(requests, stub.transact(queue).await.unwrap().into_inner())
    }

    async fn send(&mut self, request: v1::TransactRequest) -> Result<v1::TransactResponse, Status> {
        self.0.unbounded_send(request).unwrap();
        self.1.message().await.map(Option::unwrap)
    }
}

#[tokio::test]
async fn one_shots_and_scans_agree() {
    let cluster = Cluster::start(&[]);
    let mut stub = cluster.node(0).stub().await;
    let version = stub.put(put("p/b", "2")).await.unwrap().into_inner().version;
    for key in ["p/a", "p/gone", "q"] {
        stub.put(put(key, "1")).await.unwrap();
    }
    stub.delete(v1::DeleteRequest { key: "p/gone".into(), ..Default::default() }).await.unwrap();

    let mut stub = cluster.node(2).stub().await;
    let stored = Some(v1::Stored { value: "2".into(), version, ..Default::default() });
    assert_eq!(stub.get(get("p/b")).await.unwrap().into_inner().stored, stored);
    let both = v1::MultiGetRequest { keys: vec!["p/gone".into(), "p/b".into()], ..Default::default() };
    assert_eq!(
        stub.multi_get(both).await.unwrap().into_inner().reads,
        [v1::Read::default(), v1::Read { stored }]
    );

    let mut pages =
        stub.scan(v1::ScanRequest { prefix: "p/".into(), ..Default::default() }).await.unwrap().into_inner();
    let mut keys = Vec::new();
    while let Some(page) = pages.message().await.unwrap() {
        keys.extend(page.entries.into_iter().map(|entry| entry.key));
    }
    assert_eq!(keys, [b"p/a", b"p/b"]);
}

#[tokio::test]
async fn the_loser_of_a_conflict_is_aborted_and_gets_a_session() {
    let cluster = Cluster::start(&[]);
    let mut stub = cluster.node(0).stub().await;
    let (mut winner, mut loser) = (Interactive::open(&mut stub).await, Interactive::open(&mut stub).await);
    winner.send(read("k")).await.unwrap();
    loser.send(read("k")).await.unwrap();

    assert!(winner.send(commit(write("k", "won"))).await.unwrap().committed);
    assert_eq!(winner.1.message().await.unwrap(), None);
    let lost = loser.send(commit(write("k", "lost"))).await.unwrap_err();
    assert_eq!(cause(&lost), (Code::Aborted, "conflict"));

    let session = lost.metadata().get_bin(SESSION_TRAILER).unwrap().to_bytes().unwrap().into();
    let cached = v1::GetRequest { session, freshness: v1::Freshness::Cached.into(), ..get("k") };
    assert_eq!(stub.get(cached).await.unwrap().into_inner().stored.unwrap().value, "won");
}

#[tokio::test]
async fn a_stream_that_ends_without_a_commit_writes_nothing() {
    let cluster = Cluster::single();
    let mut stub = cluster.node(0).stub().await;
    let mut closed = Interactive::open(&mut stub).await;
    closed.send(write("k", "v")).await.unwrap();
    assert_eq!(closed.send(read("k")).await.unwrap().reads[0].stored.as_ref().unwrap().value, "v");
    closed.0.close_channel();
    assert_eq!(closed.1.message().await.unwrap(), None);

    let begin = Some(Begin { read_only: true, ..Default::default() });
    let request = v1::TransactRequest { begin, ..commit(write("k", "v")) };
    let refusal = Interactive::open(&mut stub).await.send(request.clone()).await.unwrap_err();
    assert_eq!(cause(&refusal), (Code::InvalidArgument, "read_only"));

    let mut begun_twice = Interactive::open(&mut stub).await;
    begun_twice.send(write("k", "v")).await.unwrap();
    assert_eq!(cause(&begun_twice.send(request).await.unwrap_err()), (Code::InvalidArgument, "bad_request"));
    assert_eq!(stub.get(get("k")).await.unwrap().into_inner().stored, None);
}

#[tokio::test]
async fn a_stream_that_is_kept_open_carries_separate_transactions_and_ends_by_itself() {
    let cluster = Cluster::start(&["--nodes", "1", "--durability", "none"]);
    let mut stub = cluster.node(0).stub().await;
    let keeping = |request| v1::TransactRequest {
        begin: Some(Begin { keep_open: true, ..Default::default() }),
        ..request
    };
    let mut kept = Interactive::open(&mut stub).await;
    assert!(kept.send(keeping(commit(write("k", "first")))).await.unwrap().stays_open);
    let second = kept.send(keeping(read("k"))).await.unwrap();
    assert_eq!(
        (second.committed, &second.reads[0].stored.as_ref().unwrap().value[..]),
        (false, &b"first"[..])
    );
    assert!(kept.send(commit(write("k", "second"))).await.unwrap().committed);
    assert_eq!(kept.1.message().await.unwrap(), None);
    assert_eq!(stub.get(get("k")).await.unwrap().into_inner().stored.unwrap().value, "second");

    let large = keeping(commit(write("k", &"x".repeat(20_000))));
    assert!(!Interactive::open(&mut stub).await.send(large).await.unwrap().stays_open);
}

#[tokio::test]
async fn a_commit_that_arrives_after_its_lookup_is_refused() {
    let cluster = Cluster::single();
    let mut stub = cluster.node(0).stub().await;
    let id = Some(v1::TransactionId { name: "name".into(), sequence: 1, near: "k".into() });
    let mut late = Interactive::open(&mut stub).await;
    late.send(write("k", "late")).await.unwrap();

    let look_up = v1::LookUpRequest { id: id.clone(), ..Default::default() };
    assert!(!stub.look_up(look_up).await.unwrap().into_inner().committed);
    let refusal = late.send(v1::TransactRequest { commit: Some(Commit { id }), ..Default::default() }).await;
    assert_eq!(cause(&refusal.unwrap_err()), (Code::InvalidArgument, "id_retired"));
    assert_eq!(stub.get(get("k")).await.unwrap().into_inner().stored, None);
}

#[tokio::test]
async fn an_abandoned_transaction_is_ended_by_the_node() {
    let cluster = Cluster::single();
    let mut abandoned = Interactive::open(&mut cluster.node(0).stub().await).await;
    abandoned.send(read("k")).await.unwrap();
    assert_eq!(cause(&abandoned.1.message().await.unwrap_err()), (Code::Aborted, "too_old"));
}

#[tokio::test]
async fn a_node_full_of_open_transactions_refuses_more_until_they_end() {
    let cluster = Cluster::start(&["--nodes", "1", "--memory-limit", "256Mi"]);
    let (mut stub, value) = (cluster.node(0).stub().await, "x".repeat(4 << 20));
    let mut open = Vec::new();
    let refusal = loop {
        assert!(open.len() < 64, "the node takes more than its memory");
        let mut transaction = Interactive::open(&mut stub).await;
        match transaction.send(write("k", &value)).await {
            Ok(_) => open.push(transaction),
            Err(refusal) => break refusal,
        }
    };
    assert_eq!(cause(&refusal), (Code::Unavailable, "overloaded"));
    assert_eq!(cluster.node(0).http.get("/readyz").status, 200);
    drop(open);
    cluster.client().await.put("k", value).await.unwrap();
}

#[tokio::test]
async fn rollbacks_use_up_neither_the_connection_nor_the_node() {
    // More transactions than such a node admits at once, or than HTTP/2 lets be reset by default.
    let cluster = Cluster::start(&["--nodes", "1", "--memory-limit", "256Mi"]);
    let stub = cluster.node(0).stub().await;
    let roll_back = |mut stub| async move {
        for _ in 0..100 {
            Interactive::open(&mut stub).await.send(read("k")).await.unwrap();
        }
    };
    futures::future::join_all((0..50).map(|_| roll_back(stub.clone()))).await;
}

#[tokio::test]
async fn health_follows_the_node_to_its_end() {
    let cluster = Cluster::start(&["--restart-delay", "never"]);
    let mut health = HealthClient::new(cluster.node(0).channel().await);
    let of = |service: &str| HealthCheckRequest { service: service.into() };
    for service in ["", "gmu.v1.Store"] {
        assert_eq!(health.check(of(service)).await.unwrap().into_inner().status(), ServingStatus::Serving);
    }
    assert_eq!(health.check(of("other")).await.unwrap_err().code(), Code::NotFound);

    let mut watch = health.watch(of("")).await.unwrap().into_inner();
    assert_eq!(watch.message().await.unwrap().unwrap().status(), ServingStatus::Serving);
    cluster.node(0).signal(rustix::process::Signal::TERM);
    assert_eq!(watch.message().await.unwrap().unwrap().status(), ServingStatus::NotServing);
}

#[tokio::test]
async fn reflection_lists_and_describes_the_store() {
    let cluster = Cluster::single();
    let requests = [
        MessageRequest::ListServices("".into()),
        MessageRequest::FileContainingSymbol("gmu.v1.Store".into()),
    ]
    .map(|request| ServerReflectionRequest { host: String::new(), message_request: Some(request) });
    let mut reflection = ServerReflectionClient::new(cluster.node(0).channel().await);
    let mut answers = reflection.server_reflection_info(stream::iter(requests)).await.unwrap().into_inner();
    let mut next = async || answers.message().await.unwrap().unwrap().message_response.unwrap();

    let MessageResponse::ListServicesResponse(list) = next().await else { panic!("expected the services") };
    let names: Vec<_> = list.service.iter().map(|service| service.name.as_str()).collect();
    assert!(names.contains(&"gmu.v1.Store") && names.contains(&"grpc.health.v1.Health"), "{names:?}");
    assert!(matches!(next().await, MessageResponse::FileDescriptorResponse(_)));
}

/// Rust's library reads a status from any headers, but others do so only if the headers end the stream.
#[tokio::test]
async fn the_refusal_of_a_watch_is_only_headers() {
    use axum::body::HttpBody;
    use prost::Message;
    use tonic::codegen::Service;

    let cluster = Cluster::single();
    let message = v1::WatchRequest { from: "x".into(), ..Default::default() }.encode_to_vec();
    let body = axum::body::Body::from([&[0, 0, 0, 0, message.len() as u8], &message[..]].concat());
    let request = axum::http::Request::post("/gmu.v1.Store/Watch").header("content-type", "application/grpc");
    let mut channel = cluster.node(0).channel().await;
    std::future::poll_fn(|context| channel.poll_ready(context)).await.unwrap();
    let response = channel.call(request.body(tonic::body::Body::new(body)).unwrap()).await.unwrap();
    assert!(response.headers()["gmu-code"] == "bad_cursor" && response.body().is_end_stream());
}
