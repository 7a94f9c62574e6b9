//! Connections that move from a busy node to idle ones.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use crate::rig::{Cluster, until};

const PACE: Duration = Duration::from_millis(20);

/// Runs twelve clients, which all begin on node 0, until each has ended or that node has moved so many.
fn until_moved(cluster: &Cluster, count: f64, client: impl Fn(&AtomicBool) + Sync) {
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        let clients = Vec::from_iter((0..12).map(|_| scope.spawn(|| client(&is_done))));
        let waiting = scope.spawn(move || {
            until("connections have moved", || {
                clients.iter().any(|client| client.is_finished())
                    || cluster.node(0).http.metric("gmu_moved_connections_total", "") >= count
            });
        });
        let waited = waiting.join();
        is_done.store(true, SeqCst);
        waited.unwrap();
    });
}

#[cfg(target_os = "linux")]
fn has_ended(socket: &TcpStream) -> bool {
    socket.set_nonblocking(true).unwrap();
    let peeked = socket.peek(&mut [0]);
    socket.set_nonblocking(false).unwrap();
    matches!(peeked, Ok(0))
}

#[cfg(target_os = "linux")]
#[test]
fn o22_redis_connections_move_between_commands_and_no_write_is_lost_or_doubled() {
    let cluster = Cluster::start(&["--rebalance-connections", "--durability", "none"]);
    let (nodes, sent) = (cluster.nodes(), AtomicU64::new(0));
    let (mut subscriber, mut in_multi) = (nodes[0].resp(), nodes[0].resp());
    subscriber.ask("SUBSCRIBE news");
    in_multi.ask("MULTI");
    until_moved(&cluster, 5.0, |is_done| {
        let mut client = nodes[0].resp();
        while !is_done.load(SeqCst) {
            thread::sleep(PACE);
            client.ask("INCR count");
            // As a pool does, it looks for the end of the connection, and sends no command again.
            if has_ended(client.0.get_ref()) {
                client = nodes[fastrand::usize(1..3)].resp();
            }
            sent.fetch_add(1, SeqCst);
        }
    });
    assert_eq!(
        [in_multi.ask("GET count"), in_multi.ask("EXEC")],
        ["QUEUED".to_owned(), format!("[{}]", sent.into_inner())]
    );
    assert_eq!([nodes[1].resp().ask("PUBLISH news 1"), subscriber.hear()], ["1", "[message news 1]"]);
}

#[test]
fn http_clients_are_told_to_connect_again_and_grpc_clients_see_no_error() {
    let cluster = Cluster::start(&["--rebalance-connections", "--durability", "none"]);
    let (nodes, [joined, sent]) = (cluster.nodes(), [(); 2].map(|()| AtomicU64::new(0)));
    let over_http = |is_done: &AtomicBool| {
        let mut socket = TcpStream::connect(&nodes[0].http.0).unwrap();
        while !is_done.load(SeqCst) {
            socket
                .write_all(b"PUT /v1/kv/k HTTP/1.1\r\nHost: localhost\r\nContent-Length: 0\r\n\r\n")
                .unwrap();
            let mut head = Vec::new();
            while !head.ends_with(b"\r\n\r\n") {
                socket.read_exact(std::slice::from_mut(head.push_mut(0))).unwrap();
            }
            if String::from_utf8(head).unwrap().contains("connection: close") {
                socket = TcpStream::connect(&nodes[fastrand::usize(1..3)].http.0).unwrap();
            }
            thread::sleep(PACE);
        }
    };
    let over_grpc = async |is_done: &AtomicBool| {
        let client = cluster.client().await;
        while !is_done.load(SeqCst) {
            client.put(format!("put {}", sent.fetch_add(1, SeqCst)), "v").await.unwrap();
            tokio::time::sleep(PACE).await;
        }
    };
    // Only five clients use HTTP, so one of gRPC must move too. A client that is cut off untold fails.
    until_moved(&cluster, 6.0, |is_done| match joined.fetch_add(1, SeqCst) {
        0..5 => over_http(is_done),
        _ => tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap()
            .block_on(over_grpc(is_done)),
    });

    assert_eq!(nodes[0].resp().ask("DBSIZE"), (sent.into_inner() + 1).to_string());
}
