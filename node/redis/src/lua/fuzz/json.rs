//! `cjson`, which must agree with serde_json on all that the standard allows.

use gmu_fuzz::{mutate, pick};
use mlua::Value;
use serde_json::Value as Json;

use super::Libraries;
use super::values::describe;
use crate::limits::SCRIPT_DATA_DEPTH;

const DIGITS: usize = 14;
const SAMPLES: [&str; 3] = [
    r#"{"a": [1, -2.5e+3, true, null, {}], "\u00e9\ud83d\ude00": "\b\f\n\r\t\/\\\"\u0000"}"#,
    "[0x1.8p3, -0X.fP-1070, +1, 007, -inf, Infinity, nan(a_1), 1e400, 4.9e-324]",
    "123456789012345678901234567890.5E-10",
];
const WORDS: &[&[u8]] = &[
    b"{",
    b"}",
    b"[",
    b"]",
    b":",
    b",",
    b"\"",
    b"\\",
    b"\\u",
    b"\\ud800",
    b"\\udc00",
    b"null",
    b"-",
    b".",
    b"e",
    b"0x",
    b"p",
    b"nan(",
    b"99999999999999999999",
    b" ",
    b"\0",
];

fn agrees(ours: &Value, theirs: &Json) -> bool {
    let has = |key: &dyn Fn(&mlua::Table) -> mlua::Result<Value>, theirs| {
        ours.as_table().is_some_and(|table| agrees(&key(table).unwrap(), theirs))
    };
    let len = ours.as_table().map(|table| table.pairs::<Value, Value>().count());
    match theirs {
        Json::Null => ours.is_null(),
        Json::Bool(is_true) => ours.as_boolean() == Some(*is_true),
        Json::String(text) => ours.as_string().is_some_and(|ours| ours == text),
        // serde_json does not always find the nearest number.
        Json::Number(number) => (ours.as_f64().or(ours.as_i64().map(|it| it as f64)).zip(number.as_f64()))
            .is_some_and(|(a, b)| (a - b).abs() <= b.abs() * 1e-14 + f64::MIN_POSITIVE),
        Json::Array(items) => {
            len == Some(items.len())
                && items.iter().zip(1..).all(|(item, place)| has(&|table| table.raw_get(place as i64), item))
        }
        Json::Object(entries) => {
            len == Some(entries.len())
                && entries.iter().all(|(name, item)| has(&|table| table.raw_get(name.as_str()), item))
        }
    }
}

/// Encodes a value, and checks that it comes back.
fn encoded(libraries: &Libraries, value: &[Value]) -> Vec<u8> {
    let text = libraries.encode("cjson.encode", value).unwrap();
    assert_eq!(describe(&libraries.decode("cjson.decode", &text).unwrap(), DIGITS), describe(value, DIGITS));
    text
}

#[test]
fn changed_json_is_read_as_serde_reads_it_and_survives_encoding() {
    let libraries = Libraries::new();
    libraries.call("cjson.encode_invalid_numbers", true).unwrap();
    gmu_fuzz::run(2, |rng| {
        let mut original = encoded(&libraries, &[libraries.value(3, &["", "a", "é\n"], rng)]);
        if let Ok(text) = str::from_utf8(&original) {
            serde_json::from_str::<Json>(text).expect(text);
        }
        if rng.u8(..3) == 0 {
            original = pick(&SAMPLES, rng).as_bytes().to_vec();
        }
        let text = mutate(&original, WORDS, rng);
        libraries.call("cjson.decode_invalid_numbers", rng.bool()).unwrap();
        let ours = libraries.decode("cjson.decode", &text);
        if let Ok(theirs) = serde_json::from_slice(&text) {
            assert!(ours.as_ref().is_some_and(|ours| agrees(&ours[0], &theirs)), "{}", text.escape_ascii());
        }
        libraries.call("cjson.decode_invalid_numbers", true).unwrap();
        ours.map(|value| encoded(&libraries, &value)).is_some()
    });
}

#[test]
fn json_nests_up_to_the_limit_whatever_a_script_allows() {
    let libraries = Libraries::new();
    libraries.call("cjson.decode_max_depth", i32::MAX).unwrap();
    libraries.call("cjson.encode_max_depth", i32::MAX).unwrap();
    gmu_fuzz::run(500, |rng| {
        let depth = *pick(&[SCRIPT_DATA_DEPTH, SCRIPT_DATA_DEPTH + 1, rng.usize(..20_000)], rng);
        let levels =
            Vec::from_iter((0..depth).map(|_| pick(&[("[", "]"), ("[1,", "]"), ("{\"a\":", "}")], rng)));
        let (opening, closing) = (levels.iter().map(|it| it.0), levels.iter().rev().map(|it| it.1));
        let text = String::from_iter(opening.chain(["0"]).chain(closing)).into_bytes();
        let again =
            libraries.decode("cjson.decode", &text).map(|it| libraries.encode("cjson.encode", &it).unwrap());
        assert!(again == (depth <= SCRIPT_DATA_DEPTH).then_some(text), "{depth}");
        again.is_some()
    });
}
