//! Exports of format 2, which have collections and their parts.

use gmu_rows::SECOND_FORMAT_LINE;

use crate::harness::{assert_imports, assert_refuses};

fn part(key: &str, element: char, more: bool) -> String {
    let more = if more { r#","more_on_next_line":true"# } else { "" };
    format!("{{\"key\":\"{key}\",\"value\":\"1:{element},\",\"redis_type\":\"list\"{more}}}\n")
}

fn export(first: char, second: char) -> String {
    [SECOND_FORMAT_LINE, &part("k", first, true), &part("k", second, false)].concat()
}

#[test]
fn the_parts_of_a_collection_are_one_key_and_stay_together() {
    assert_imports(export('a', 'b'), "", &["k=1:a,", "k=1:b,"], "gmu export");
    let joined = export('a', 'b') + &export('c', 'd');
    assert_refuses(&joined, "", "as on line 2", "--on-repeat");
    assert_imports(&joined, "--on-repeat first", &["k=1:a,", "k=1:b,"], "gmu export");
    assert_imports(&joined, "--on-repeat last", &["k=1:c,", "k=1:d,"], "gmu export");
}

#[test]
fn a_missing_part_a_bad_form_or_a_later_format_is_refused() {
    let begun = [SECOND_FORMAT_LINE, &part("k", 'a', true)].concat();
    assert_refuses(&begun, "", "line 2 has a part", "incomplete");
    assert_refuses(begun + &part("other", 'b', false), "", "line 2 has a part", "out of order");
    assert_refuses(export('a', 'é'), "", "line 3", "a list must be");
    assert_refuses(export('a', 'b').replace("list", "tree"), "", "line 2", "correct the line");
    assert_refuses(export('a', 'b').replace(":2}", ":3}"), "", "line 1", "use a newer gmu");
}
