//! Collections outside the Redis protocol: in the other APIs, in files, and after they were dropped.

mod apis;
mod files;
mod sweeping;

use gmu_client::Kind;
use gmu_proto::netstring;

use crate::rig::resp::Resp;

const TYPES: [(&str, Kind); 5] = [
    ("hash", Kind::Hash),
    ("list", Kind::List),
    ("set", Kind::Set),
    ("zset", Kind::SortedSet),
    ("stream", Kind::Stream),
];

/// Sizes of a collection that fits in its header, and of one that needs pages.
const SMALL: usize = 3;
const PAGED: usize = 600;

fn netstrings(strings: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    let mut form = Vec::new();
    strings.into_iter().for_each(|string| netstring::push(&mut form, string.as_ref()));
    form
}

/// Makes a collection with Redis commands. A stream also gets a deleted entry, and a group with pending entries.
fn fill(client: &mut Resp, r#type: &str, key: &str, count: usize) {
    let add = match r#type {
        "hash" => "'HSET', KEYS[1], 'element-' .. i, i",
        "list" => "'RPUSH', KEYS[1], 'element-' .. i",
        "set" => "'SADD', KEYS[1], 'element-' .. i",
        "zset" => "'ZADD', KEYS[1], i + 0.5, 'element-' .. i",
        _ => "'XADD', KEYS[1], i, 'element', i",
    };
    for first in (1..=count).step_by(500) {
        let script = format!("for i = {first}, {} do redis.call({add}) end return 1", count.min(first + 499));
        assert_eq!(client.call(&["EVAL", &script, "1", key]).to_string(), "1");
    }
    if r#type == "stream" {
        assert_eq!(client.ask(&format!("XGROUP CREATE {key} workers 0")), "OK");
        assert_eq!(client.ask(&format!("XGROUP CREATECONSUMER {key} workers idle")), "1");
        client.ask(&format!("XREADGROUP GROUP workers busy COUNT {} STREAMS {key} >", count - 1));
        assert_eq!(client.ask(&format!("XDEL {key} {count}-0")), "1");
    }
}

/// Each type on both sides of the threshold, with its key.
fn fill_all(client: &mut Resp) -> Vec<(String, &'static str, Kind)> {
    let mut keys = Vec::new();
    for (r#type, kind) in TYPES {
        for count in [SMALL, PAGED] {
            fill(client, r#type, &keys.push_mut((format!("{type}-{count}"), r#type, kind)).0, count);
        }
    }
    keys
}

/// All that Redis commands can tell of a key. The order of a hash's fields counts.
fn contents(client: &mut Resp, key: &str) -> String {
    let r#type = client.ask(&format!("TYPE {key}"));
    let elements = match r#type.as_str() {
        "hash" => client.ask(&format!("HGETALL {key}")),
        "list" => client.ask(&format!("LRANGE {key} 0 -1")),
        "set" => client.ask(&format!("SMEMBERS {key}")),
        "zset" => client.ask(&format!("ZRANGE {key} 0 -1 WITHSCORES")),
        "stream" => client.ask(&format!("XINFO STREAM {key} FULL COUNT 0")),
        _ => panic!("{key} is a {type}"),
    };
    assert!(elements.starts_with('['), "{elements}");
    format!("{type} {} {elements}", client.ask(&format!("PEXPIRETIME {key}")))
}
