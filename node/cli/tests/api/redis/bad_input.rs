//! Frames and clients that must not hurt the others.

use std::io::ErrorKind::UnexpectedEof;
use std::net::Shutdown;

use crate::rig::resp::encode;
use crate::rig::{Cluster, until};

#[test]
fn a_broken_frame_gets_its_cause_and_ends_its_connection_only() {
    let cluster = Cluster::single();
    let node = cluster.node(0);
    for (stream, cause) in [
        (b"*1\r\n".repeat(10_000), "expected '$', got '*'"),
        (b"*2147483647\r\n".to_vec(), "invalid multibulk length"),
        (b"*1\r\n$99999999999\r\n".to_vec(), "the limit is 8388608"),
        (encode(&["SET", "large", &"v".repeat((8 << 20) + 1)]), "the limit is 8388608"),
        (vec![b'a'; 1 << 20], "too big inline request"),
        (b"GET \"open\r\n".to_vec(), "unbalanced quotes"),
        (b"POST / HTTP/1.1\r\nHost: a\r\n\r\nSET written 1\r\n".to_vec(), "HTTP has its own"),
    ] {
        let mut client = node.resp();
        client.send(&[b"PING\r\n", &stream[..]].concat()).unwrap();
        assert_eq!(client.read().unwrap().to_string(), "PONG");
        let refusal = client.read().unwrap().to_string();
        assert!(refusal.starts_with("ERR") && refusal.contains(cause), "{refusal}");
        assert_eq!(client.read().unwrap_err().kind(), UnexpectedEof);
    }
    let mut truncated = node.resp();
    truncated.send(b"MULTI\r\nSET written 1\r\n*1\r\n$4\r\nEXE").unwrap();
    truncated.0.get_ref().shutdown(Shutdown::Write).unwrap();
    assert_eq!(
        Vec::from_iter(std::iter::from_fn(|| Some(truncated.read().ok()?.to_string()))),
        ["OK", "QUEUED"]
    );
    assert_eq!(node.resp().ask("DBSIZE"), "0");
}

#[test]
fn a_command_past_a_limit_is_refused_whole_and_the_connection_goes_on() {
    let cluster = Cluster::single();
    let mut client = cluster.node(0).resp();
    let many = String::from_iter((0..3).map(|number| format!(" {number} {}", "v".repeat(6 << 20))));
    for (command, cause) in [
        (format!("MSET a 1 {} 2", "k".repeat(4097)), "the limit is 4096"),
        (format!("MSET{many}"), "split it"),
        ("SETRANGE a 9223372036854775807 v".to_owned(), "the limit is 8388608"),
        ("LOLWUT list\r\n+OK 1".to_owned(), "unknown command 'LOLWUT'"),
        ("SELECT 16".to_owned(), "out of range"),
        ("CLIENT MAINT_NOTIFICATIONS ON".to_owned(), "unknown subcommand"),
    ] {
        let refusal = client.ask(&command);
        assert!(refusal.starts_with("ERR") && refusal.contains(cause), "{refusal}");
    }
    let value = "v".repeat(7 << 20);
    assert_eq!(client.ask("MULTI"), "OK");
    let replies = [(); 4].map(|()| client.call(&["SET", "a", &value]).to_string());
    assert!(replies[2] == "QUEUED" && replies[3].contains("split them"), "{replies:?}");
    assert!(client.ask("EXEC").starts_with("EXECABORT"));
    assert_eq!(client.ask("DBSIZE"), "0");
}

#[tokio::test]
async fn clients_that_stall_hold_bounded_memory_and_shut_nobody_out() {
    let cluster = Cluster::start(&["--nodes", "1", "--memory-limit", "512Mi"]);
    let node = cluster.node(0);
    let (mut client, value) = (node.resp(), "v".repeat(4 << 20));
    assert_eq!(client.call(&["SET", "large", &value]).to_string(), "OK");
    let unfinished = encode(&["SET", "never", &value]);
    let stall = |number| {
        let mut stalled = node.resp();
        let stream = if number % 2 == 0 {
            encode(&["GET", "large"]).repeat(1000)
        } else {
            unfinished[..4 << 20].to_vec()
        };
        // The node may refuse it before all of it is sent.
        let _ = stalled.send(&stream);
        stalled
    };
    let stalled = Vec::from_iter((0..200).map(stall));
    assert_eq!([client.ask("INCR served"), node.resp().ask("GET served")], ["1", "1"]);
    node.client().await.put("served", "2").await.unwrap();
    if let Ok(status) = std::fs::read_to_string(format!("/proc/{}/status", node.pid)) {
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        assert!(peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() < 512 << 10, "{peak}");
    }
    drop(stalled);
    until("large replies are served again", || client.ask("GET large") == value);
}

#[test]
fn the_lag_of_a_group_is_right_when_its_stream_has_counted_past_the_largest_integer() {
    let cluster = Cluster::single();
    let mut client = cluster.node(0).resp();
    assert_eq!(client.ask("XGROUP CREATE s g 0 MKSTREAM ENTRIESREAD 1"), "OK");
    assert_eq!(client.ask(&format!("XSETID s 1-0 ENTRIESADDED {}", i64::MAX)), "OK");
    assert_eq!(client.ask("XADD s 2-0 field value"), "2-0");
    let groups = client.ask("XINFO GROUPS s");
    assert!(groups.ends_with(&format!("lag {}]]", i64::MAX)), "{groups}");
}
