//! Our matcher of patterns must agree with the interpreter's own, which it replaces.

use gmu_fuzz::{mutate, pick};
use mlua::{BString, Function, Lua, MultiValue};

use super::Libraries;
use super::values::describe;

/// The results of all four functions. Lua's `gsub` overlooks an unfinished capture, so `match` comes first.
const EVERY_USE: &str = "local text, pattern, start, with = ...
    local found = {}
    local matched = {string.match(text, pattern)}
    for a, b in string.gmatch(text, pattern) do found[#found + 1] = {a, b} end
    return matched, found, {string.find(text, pattern, start)}, {string.gsub(text, pattern, with)}";
const SAMPLES: [(&str, &str); 5] = [
    ("key = value", "^(%w+)%s*=%s*(.-)$"),
    ("f(a(b)c) [x]", "%b()()"),
    ("THE (quick) fox", "%f[%a]%a+"),
    ("'ab' \"c\" 12", "([\"'])(.-)%1"),
    ("a-b]c^0x1F", "[]^%-a-c]?[^%d]*"),
];
const WORDS: &[&[u8]] = &[
    b"%", b"(", b")", b"()", b"[", b"]", b"[^", b"^", b"$", b"*", b"+", b"-", b"?", b".", b"%1", b"%b",
    b"%f", b"%z", b"%S", b"%p", b"a",
];

#[test]
fn a_changed_pattern_matches_as_it_does_in_lua() {
    let interpreters = [Libraries::new().0, Lua::new()];
    let uses: [Function; 2] = interpreters.each_ref().map(|lua| lua.load(EVERY_USE).into_function().unwrap());
    gmu_fuzz::run(2, |rng| {
        let (text, pattern) = pick(&SAMPLES, rng);
        let (mut text, mut pattern) =
            (mutate(text.as_bytes(), WORDS, rng), mutate(pattern.as_bytes(), WORDS, rng));
        // Lua's own ends a pattern at a zero byte. The time of both grows steeply with the lengths.
        pattern.retain(|&byte| byte != 0);
        pattern.truncate(24);
        text.truncate(16);
        let with = *pick(&["", "<%0>", "%1%%", "%2", "%"], rng);
        let arguments = (BString::from(text), BString::from(pattern), rng.i32(-20..20), with);
        let [ours, theirs] = uses.each_ref().map(|function| {
            function.call::<MultiValue>(arguments.clone()).ok().map(|all| describe(&all.into_vec(), 3))
        });
        assert_eq!(ours, theirs, "{arguments:?}");
        ours.is_some()
    });
}
