//! Empty and repeated keys, and the limits on keys and values.

use crate::harness::{assert_imports, assert_refuses, import};

const REPEATS: &str = "k,v\na,1\nb,2\na,3\na,4\n";
const MAX_KEY_BYTES: usize = 4 << 10;
const MAX_VALUE_BYTES: usize = 8 << 20;

#[test]
fn a_repeated_key_is_refused_with_both_lines_and_both_remedies() {
    assert_refuses(REPEATS, "", r#"repeats in 2 rows: line 4 ("a", as on line 2)"#, "--on-repeat");
    assert_refuses(REPEATS, "", r#"the key column "k""#, r#"--key ("v")"#);
}

#[test]
fn on_repeat_keeps_one_row_and_reports_the_others() {
    let (first, other, last) = (r#"a={"k":"a","v":"1"}"#, r#"b={"k":"b","v":"2"}"#, r#"a={"k":"a","v":"4"}"#);
    assert_imports(REPEATS, "--on-repeat first", &[first, other], "skipped 2 rows");
    assert_imports(REPEATS, "--on-repeat last", &[other, last], "skipped 2 rows");
}

#[test]
fn an_empty_key_in_a_table_is_always_refused() {
    for flags in ["", "--on-repeat first", "--on-repeat last"] {
        assert_refuses("k,v\n,1\na,2\n ,3\n", flags, "is empty in 2 rows: line 2, line 4", "fill in");
    }
}

#[test]
fn the_empty_key_of_an_export_needs_a_prefix() {
    let export = "{\"key\":\"\",\"value\":\"1\"}\n{\"key\":\"a\",\"value\":\"2\"}\n";
    assert_refuses(export, "", "line 1 has the empty key", "gmu restore");
    assert_imports(export, "--prefix old:", &["old:=1", "old:a=2"], "the output of gmu export");
}

#[test]
fn spaces_around_a_key_are_kept_and_reported() {
    let pairs = [r#"a={"k":"a","v":"1"}"#, r#"a ={"k":"a ","v":"2"}"#];
    assert_imports("k,v\na,1\na ,2\n", "", &pairs, "spaces around 1 key: line 3");
}

#[test]
fn the_key_limit_is_exact() {
    let table = |bytes| format!("k,v\n{},1\n", "x".repeat(bytes));
    assert_eq!(import(table(MAX_KEY_BYTES), "").unwrap().rows[0].key.len(), MAX_KEY_BYTES);
    assert_refuses(table(MAX_KEY_BYTES + 1), "", "line 2 has a key of 4097 bytes", "--key");
}

#[test]
fn the_value_limit_is_exact() {
    for (start, end, flags, overhead) in [
        ("k,v\na,", "", "--delimiter ,", r#"{"k":"a","v":""}"#.len()),
        (r#"{"k":""#, r#"","id":1}"#, "--key id", r#"{"k":"","id":1}"#.len()),
        (r#"{"key":"a","value":""#, r#""}"#, "", 0),
    ] {
        let content = |bytes: usize| format!("{start}{}{end}\n", "x".repeat(bytes - overhead));
        assert_eq!(import(content(MAX_VALUE_BYTES), flags).unwrap().rows[0].value.len(), MAX_VALUE_BYTES);
        assert_refuses(content(MAX_VALUE_BYTES + 1), flags, "a value of 8388609 bytes", "shorten");
    }
}

#[test]
fn a_runaway_line_or_quote_stops_at_the_value_limit() {
    let line = "x".repeat(1 << 20);
    assert_refuses(format!("k,v\na,{}", line.repeat(9)), "", "line 2 is too long", "shorten");
    let lines = format!("{line}\n").repeat(9);
    assert_refuses(format!("k,v\na,\"{lines}"), "", "line 2 opens a quote that is still open", "close");
}
