//! Properties over generated files. The seed is fixed, so a failure repeats; `PROPTEST_CASES` runs more.

use gmu_rows::Error;
use proptest::{
    collection::{btree_map, vec},
    prelude::*,
    sample::select,
    test_runner::RngSeed,
};
use serde_json::json;

use crate::harness::{import, utf16};

const CELL: &str = "[a1 ,;|\t\"\r\né語😀]{0,6}";
/// Pieces that steer detection, decoding and quoting into their corners.
const PIECES: &[&[u8]] = &[
    b"a",
    b"id",
    b"1",
    b" ",
    b",",
    b";",
    b"\t",
    b"\"",
    b"\n",
    b"\r",
    b"sep=",
    b"{\"",
    b"\":",
    b"}",
    b"\0",
    b"\x1A",
    b"\xE9",
    b"\xC3\xA9",
    b"\xEF\xBB\xBF",
    b"\xFF\xFE",
];

fn config() -> ProptestConfig {
    ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() }
}

/// The `csv` crate writes the table, so that writer and reader share no mistake.
fn table(rows: &[(String, String)], delimiter: u8, crlf: bool) -> String {
    let terminator = if crlf { csv::Terminator::CRLF } else { csv::Terminator::Any(b'\n') };
    let mut writer =
        csv::WriterBuilder::new().delimiter(delimiter).terminator(terminator).from_writer(vec![]);
    writer.write_record(["left", "id", "right"]).unwrap();
    for (id, (left, right)) in rows.iter().enumerate() {
        writer.write_record([left, &id.to_string(), right]).unwrap();
    }
    String::from_utf8(writer.into_inner().unwrap()).unwrap()
}

fn bytes(min_length: usize) -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![vec(any::<u8>(), min_length..12), "(?s).{1,8}".prop_map(String::into_bytes)]
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn any_table_is_read_back_cell_for_cell(
        rows in vec((CELL, CELL), 1..8),
        delimiter in select(&b",;|\t"[..]),
        preamble in select(&["", "\u{FEFF}", "\n", "Stock list\n\n"][..]),
        crlf: bool,
        wide: bool,
    ) {
        let text = format!("{preamble}{}", table(&rows, delimiter, crlf));
        let content = if wide { utf16(&text, u16::to_le_bytes) } else { text.into_bytes() };
        let expected = rows.iter().enumerate().map(|(id, (left, right))| {
            format!("{id}={}", json!({"left": left, "id": id.to_string(), "right": right}))
        });
        // A TSV cell whose lines each look like a row could be two stray quotes, so the user must say.
        let imported = match import(&content, "--key id") {
            Err(Error::QuoteSpansRows { .. }) if delimiter == b'\t' => import(&content, "--key id --quote double"),
            other => other,
        };
        prop_assert_eq!(imported?.pairs(), Vec::from_iter(expected));
    }

    #[test]
    fn any_export_is_imported_unchanged(pairs in btree_map(bytes(1), bytes(0), 0..8)) {
        let mut content = Vec::new();
        for (key, value) in &pairs {
            gmu_rows::write_export_line(&mut content, key, value, Default::default())?;
        }
        let restored = import(content, "")?.rows.into_iter().map(|row| (row.key, row.value));
        prop_assert_eq!(Vec::from_iter(restored), Vec::from_iter(pairs));
    }

    #[test]
    fn any_bytes_are_refused_or_give_json_objects(pieces in vec(select(PIECES), 0..24)) {
        for row in import(pieces.concat(), "--on-repeat last").map_or(vec![], |imported| imported.rows) {
            prop_assert!(!row.key.is_empty());
            prop_assert!(serde_json::from_slice::<serde_json::Value>(&row.value)?.is_object());
        }
    }
}
