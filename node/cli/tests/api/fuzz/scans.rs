//! The cursors of `SCAN` and its kin, and the key from which a list over HTTP goes on.

use std::collections::BTreeSet;

use gmu_fuzz::{mutate, number, pick};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode, percent_encode};

use super::assert_no_panic;
use crate::redis::fill;
use crate::rig::Cluster;
use crate::rig::resp::{Frame, Resp};

/// More than one call returns whole.
const ELEMENTS: usize = 200;
const WORDS: &[&[u8]] =
    &[b"-", b"+", b"0", b"9", b"%", b"%00", b"%ff", b"4294967295", b"18446744073709551615"];

/// Each page from a cursor on, with the cursor that gave it. None if the first is refused.
fn pass(
    client: &mut Resp,
    command: &str,
    mut cursor: Vec<u8>,
    count: u64,
) -> Option<Vec<(u64, BTreeSet<String>)>> {
    let (mut pages, count) = (Vec::new(), count.to_string());
    loop {
        let words = command.split(' ').map(str::as_bytes).chain([&cursor[..], b"COUNT", count.as_bytes()]);
        let reply = client.call(&Vec::from_iter(words));
        if let Frame::Line(_, refusal) = &reply {
            assert!(pages.is_empty() && refusal == "ERR invalid cursor", "{refusal}");
            return None;
        }
        let [next, items] = <[Frame; 2]>::try_from(reply.items()).unwrap();
        let names = items.items().iter().map(Frame::to_string).filter(|item| item.starts_with('e')).collect();
        pages.push((str::from_utf8(&cursor).unwrap().parse().unwrap(), names));
        cursor = next.to_string().into_bytes();
        if cursor == b"0" {
            return Some(pages);
        }
        assert!(pages.len() <= 2 * ELEMENTS, "the pass does not end");
    }
}

#[test]
fn a_pass_from_any_cursor_ends_and_has_all_that_lies_after_it() {
    let cluster = Cluster::single();
    let mut client = cluster.node(0).resp();
    fill(&mut client, "e", ELEMENTS);
    for (command, element) in [("SADD set", "e#"), ("HSET hash", "e# 1"), ("ZADD zset", "1 e#")] {
        let elements = (0..ELEMENTS).map(|number| element.replace('#', &number.to_string()));
        assert_eq!(
            client.ask(&format!("{command} {}", Vec::from_iter(elements).join(" "))),
            ELEMENTS.to_string()
        );
    }
    let passes = ["SCAN", "SSCAN set", "HSCAN hash", "ZSCAN zset"]
        .map(|command| (command, pass(&mut client, command, b"0".into(), 10).unwrap()));
    gmu_fuzz::run(50, |rng| {
        let (command, real) = pick(&passes, rng);
        let cursor = match rng.u8(..3) {
            0 => number(rng).to_string().into_bytes(),
            1 => rng.u32(..).to_string().into_bytes(),
            _ => mutate(pick(real, rng).0.to_string().as_bytes(), WORDS, rng),
        };
        let Some(pages) = pass(&mut client, command, cursor, (number(rng) >> 1).max(20)) else {
            return false;
        };
        let (start, mut found) = (pages[0].0, BTreeSet::new());
        assert!(
            pages.iter().flat_map(|(_, names)| names).all(|name| found.insert(name)),
            "an element came twice"
        );
        // SCAN takes a larger cursor for one of release 0.1, which stands for an earlier place.
        let skipped = real.partition_point(|(cursor, _)| *cursor <= start && start <= u32::MAX.into());
        let from = |first: usize| BTreeSet::from_iter(real[first..].iter().flat_map(|(_, names)| names));
        assert!(found.is_subset(&from(skipped.saturating_sub(1))), "{command} {start}");
        assert!(
            found.is_superset(&from(real.partition_point(|(cursor, _)| *cursor < start))),
            "{command} {start}"
        );
        true
    });
    assert_no_panic(&cluster);
}

#[test]
fn a_list_over_http_goes_on_from_any_start() {
    let cluster = Cluster::single();
    let node = cluster.node(0);
    fill(&mut node.resp(), "e/", ELEMENTS);
    let keys = BTreeSet::from_iter((0..ELEMENTS).map(|number| format!("e/{number}")));
    gmu_fuzz::run(50, |rng| {
        let start = mutate(format!("e%2F{}", rng.usize(..ELEMENTS)).as_bytes(), WORDS, rng);
        // Only the percent signs stay as they are, since other bytes could end the query.
        let start = percent_encode(&start, NON_ALPHANUMERIC).to_string().replace("%25", "%");
        let limit = rng.usize(1..5);
        let reply = node.http.get(&format!("/v1/kv?limit={limit}&start={start}"));
        if reply.status != 200 {
            reply.assert_refused(400, "bad_request");
            return false;
        }
        let (page, start) = (reply.json(), Vec::from_iter(percent_decode(start.as_bytes())));
        let listed =
            page["entries"].as_array().unwrap().iter().map(|entry| &entry["key"]).chain([&page["next"]]);
        let expected = keys.iter().filter(|key| key.as_bytes() >= &start[..]).take(limit + 1);
        assert_eq!(Vec::from_iter(listed.filter_map(|key| key.as_str())), Vec::from_iter(expected));
        true
    });
    assert_no_panic(&cluster);
}
