//! Whatever a script returns must become one reply, or the client would take the rest for the next.

use bytes::BytesMut;
use gmu_fuzz::pick;
use mlua::Value;

use super::Libraries;
use crate::limits::SCRIPT_DEPTH;
use crate::lua::convert::to_reply;
use crate::reply::RespVersion::{Resp2, Resp3};

/// The names that give a table a meaning.
const TAGS: &[&str] =
    &["ok", "err", "map", "set", "double", "big_number", "verbatim_string", "format", "string"];

fn skip_reply(bytes: &mut &[u8], markers: &[u8]) {
    let line = bytes.split_off(..bytes.iter().position(|byte| b"\r\n".contains(byte)).unwrap()).unwrap();
    assert!(markers.contains(&line[0]) && bytes.split_off(..2) == Some(b"\r\n"));
    match (line[0], String::from_utf8_lossy(&line[1..]).parse::<usize>()) {
        (b'$' | b'=', Ok(length)) => assert!(bytes.split_off(..length + 2).unwrap().ends_with(b"\r\n")),
        (b'*' | b'~', Ok(count)) => (0..count).for_each(|_| skip_reply(bytes, markers)),
        (b'%', Ok(count)) => (0..2 * count).for_each(|_| skip_reply(bytes, markers)),
        _ => {}
    }
}

#[test]
fn any_result_of_a_script_is_exactly_one_reply() {
    let libraries = Libraries::new();
    gmu_fuzz::run(1, |rng| {
        let mut value = libraries.value(4, TAGS, rng);
        let wrappings = if rng.u8(..4) == 0 { SCRIPT_DEPTH + rng.usize(..4) - 2 } else { 0 };
        for _ in 0..wrappings {
            value = Value::Table(libraries.0.create_sequence_from([value]).unwrap());
        }
        let Ok(reply) = to_reply(&value, *pick(&[Resp2, Resp3], rng)) else {
            assert!(wrappings > 0);
            return false;
        };
        assert!(wrappings <= SCRIPT_DEPTH);
        for (version, markers) in [(Resp2, "+-:$*"), (Resp3, "+-:$*_#,(=%~")] {
            let mut bytes = BytesMut::new();
            reply.encode(version, &mut bytes);
            let mut rest = &bytes[..];
            skip_reply(&mut rest, markers.as_bytes());
            assert!(rest.is_empty(), "{reply:?}");
        }
        true
    });
}
