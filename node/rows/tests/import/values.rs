//! The flags that say which key and which value a row gives.

use gmu_rows::Kind;

use crate::harness::{assert_imports, assert_refuses, import};

const TABLE: &str = "city,year,people\nOslo,2020,5\nOslo,2021,6\n";
const LINES: &str =
    "{\"city\":\"Oslo\",\"year\":2020,\"people\":5}\n{\"city\":\"Oslo\",\"year\":2021,\"people\":\"6\"}\n";

#[test]
fn a_key_may_have_a_prefix_and_several_columns() {
    for content in [TABLE, LINES] {
        let flags = "--prefix in: --key city,year --value people";
        assert_imports(content, flags, &["in:Oslo:2020=5", "in:Oslo:2021=6"], "");
        assert_refuses(content, "--key city,day", r#"no column "day""#, "pass --key");
        assert_refuses(content, "--value day", r#"no column "day""#, "pass --value");
        assert_refuses(content, &format!("--prefix {}", "x".repeat(4093)), "a key of 4097 bytes", "shorten");
    }
    assert_imports("\"a,b\",a,b\n1,2,3\n", "--key a,b --value a", &["1=2"], "");
    assert_refuses("a,b\n1,\n", "--key a,b --prefix in:", "is empty in 1 row", "fill in");
    assert_refuses("a,b\n1:2,3\n1,2:3\n", "--key a,b", "repeats in 1 row", "--on-repeat");
}

#[test]
fn a_row_may_become_a_hash() {
    for content in [TABLE, LINES] {
        let imported = import(content, "--key year --type hash").unwrap();
        assert_eq!(imported.pairs()[1], "2021=4:city,4:Oslo,4:year,4:2021,6:people,1:6,");
        assert!(imported.rows.iter().all(|row| row.attributes.kind == Kind::Hash));
    }
    assert_refuses(r#"{"k":1,"v":2,"v":3}"#, "--type hash", "line 1 cannot be stored", "appears twice");
}

#[test]
fn an_id_that_mongodb_has_wrapped_is_a_key() {
    let line = r#"{"_id":{"$oid":"5f1d"},"n":1}"#;
    assert_imports(line, "", &[&format!("5f1d={line}")], "");
    assert_imports(r#"{"n":1,"_id":2}"#, "--value n", &["1=1"], r#"to use "_id", pass --key"#);
    assert_refuses(r#"{"_id":{"$oid":"5f1d","n":1}}"#, "", "neither a string nor a number", "--key");
}

#[test]
fn a_float_that_json_lacks_is_named() {
    for (float, word) in [("NaN", "NaN"), ("[Infinity]", "Infinity"), ("-Infinity", "Infinity")] {
        let lines = format!("{{\"k\": \"NaN\"}}\n{{\"k\": \"é\", \"v\": {float}}}\n");
        assert_refuses(lines, "", &format!("line 2 has {word}"), "null");
    }
}
