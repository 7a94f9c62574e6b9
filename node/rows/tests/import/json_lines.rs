//! JSON Lines, and the export lines among them.

use crate::harness::{assert_imports, assert_refuses};

#[test]
fn an_object_is_stored_as_typed() {
    for (object, flags, key) in [
        (r#"{"id": "a", "n": 1.50, "big": 123456789012345678901234567890}"#, "", "a"),
        (r#"{"id":1.0,"nested":{"id":[1e999]}}"#, "", "1.0"),
        (r#"{"n":1,"id":"caf\u00e9"}"#, "--key id", "café"),
        (r#"{"key":"a","value":"b"}"#, "--key key", "a"),
        (r#"{"key":"a","value":{"n":1}}"#, "", "a"),
    ] {
        assert_imports(format!("\u{FEFF}{object}\r\n"), flags, &[&format!("{key}={object}")], "");
    }
}

#[test]
fn export_lines_use_base64_only_for_bytes_that_are_not_text() {
    let cases: [(&[u8], &[u8], &str); 3] = [
        (b"a", "é\n".as_bytes(), r#"{"key":"a","value":"é\n"}"#),
        (b"a", b"\xFF", r#"{"key":"a","value_base64":"/w=="}"#),
        (b"\xFF", b"", r#"{"key_base64":"/w==","value":""}"#),
    ];
    for (key, value, expected) in cases {
        let mut line = Vec::new();
        gmu_rows::write_export_line(&mut line, key, value, Default::default()).unwrap();
        assert_eq!(String::from_utf8(line).unwrap(), format!("{expected}\n"));
    }
}

#[test]
fn an_export_is_restored_even_when_its_key_is_a_space() {
    assert_imports(r#"{"value":"b","key":" "}"#, "", &[" =b"], "output of gmu export");
}

#[test]
fn refusals_name_the_line_and_the_remedy() {
    for (content, flags, cause, remedy) in [
        (r#"[{"id":1}]"#, "", "line 1 starts a JSON array", "jq -c '.[]'"),
        ("{\n  \"id\": 1\n}\n", "", "line 1 is not one whole JSON object", "jq -c"),
        ("{\"id\":1}\n\n{\"id\":2,}\n", "", "line 3 is not one whole JSON object", "correct it"),
        (r#"{"id":1}{"id":2}"#, "", "line 1 is not one whole JSON object", "jq -c"),
        ("{\"id\":1}\n{\"n\":2}\n", "", "line 2 has no column \"id\"", "--key"),
        (r#"{"id":[1]}"#, "", "neither a string nor a number", "--key"),
        (r#"{"id":1,"id":2}"#, "", "appears twice", "--key"),
        (r#"{"id":null}"#, "", "is empty in 1 row: line 1", "--key"),
        (r#"{"id":1}"#, "--delimiter ;", "--delimiter is for tables", "--format csv"),
        (r#"{"key":"a","value_base64":"?"}"#, "", "base64 is not valid", "correct the line"),
        ("{\"key\":\"a\",\"value\":\"b\"}\n{\"key\":\"c\",\"value\":1}\n", "", "line 2: the file", "--key"),
    ] {
        assert_refuses(content, flags, cause, remedy);
    }
}
