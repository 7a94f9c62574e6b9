//! A form or a dump can give a stream counters and times that no series of commands would.

use gmu_fuzz::{Rng, number, pick};
use gmu_proto::stream::Record;

use super::assert_no_panic;
use crate::rig::Cluster;
use crate::rig::resp::Frame;

const COMMANDS: [&str; 13] = [
    "XINFO STREAM s FULL",
    "XINFO GROUPS s",
    "XINFO CONSUMERS s g",
    "XPENDING s g",
    "XPENDING s g IDLE 1 - + 10",
    "XREADGROUP GROUP g ann STREAMS s >",
    "XREADGROUP GROUP g ann STREAMS s 0",
    "XAUTOCLAIM s g bob 0 0",
    "XAUTOCLAIM s g bob 1 0 COUNT 1 JUSTID",
    "XADD s * f v",
    "XGROUP SETID s g 0",
    "XTRIM s MAXLEN 1",
    "XREVRANGE s + -",
];

/// One of the numbers at which a sum or a difference overflows, with or without a sign.
fn extreme(rng: &mut Rng) -> u64 {
    *pick(&[0, 1 << 63, u64::MAX], rng)
}

fn form(counter: fn(&mut Rng) -> u64, rng: &mut Rng) -> Vec<u8> {
    let mut ids = [(); 4].map(|()| (number(rng), number(rng)));
    ids.sort_unstable();
    let [first, second, _, last_id] = ids;
    let (group, consumer, mut form) = (b"g", b"ann", Vec::new());
    for record in [
        Record::Entry { id: first, fields: vec![b"f", b"v"] },
        Record::Entry { id: second, fields: vec![b"f", b"v"] },
        Record::Counters { last_id, last_deleted_id: *pick(&[(0, 0), ids[2]], rng), added: counter(rng) },
        Record::Group {
            name: group,
            last_id: *pick(&[(0, 0), first, last_id], rng),
            read: Some(counter(rng)),
        },
        Record::Consumer { group, name: consumer, seen_unix_millis: counter(rng) },
        Record::Pending {
            group,
            id: *pick(&ids[..3], rng),
            consumer,
            delivered_unix_millis: counter(rng),
            deliveries: counter(rng),
        },
    ] {
        record.push_to(&mut form);
    }
    form
}

#[test]
fn a_stream_with_any_counters_answers_every_command_and_survives_a_dump() {
    let cluster = Cluster::single();
    let node = cluster.node(0);
    let mut client = node.resp();
    gmu_fuzz::run(50, |rng| {
        let counter = if rng.bool() { number } else { extreme };
        let reply = node.http.put("/v1/kv/s?type=stream", form(counter, rng));
        if reply.status == 400 {
            return false;
        }
        reply.text();
        for command in (0..4).map(|_| pick(&COMMANDS, rng)) {
            let reply = client.ask(command);
            assert!(!reply.starts_with("ERR") || reply.contains("exhausted"), "{command}: {reply}");
        }
        let Frame::Blob(_, payload) = client.call(&["DUMP", "s"]) else { panic!("DUMP gives no payload") };
        assert_eq!(client.call(&[&b"RESTORE"[..], b"copy", b"0", &payload, b"REPLACE"]).to_string(), "OK");
        assert_eq!(client.ask("XINFO STREAM copy"), client.ask("XINFO STREAM s"));
        true
    });
    assert_no_panic(&cluster);
}
