//! Delimiters, headers, quoting and the shape of rows.

use crate::harness::{assert_imports, assert_refuses, import};

const CITIES: &[&str] = &[r#"1={"id":"1","city":"Oslo"}"#, r#"2={"id":"2","city":"Rome"}"#];

#[test]
fn one_table_saved_many_ways_gives_the_same_rows() {
    for (content, flags, note) in [
        ("id,city\n1,Oslo\n2,Rome\n", "", ""),
        ("id,city\r\n1,Oslo\r\n2,Rome", "", ""),
        ("id,city\r1,Oslo\r2,Rome\r", "", ""),
        ("id,city\r\n1,Oslo\r\n2,Rome\r\n\x1A", "", ""),
        ("\"id\",\"city\"\n\"1\",\"Oslo\"\n\"2\",\"Rome\"\n", "", ""),
        ("\"id\", \"city\"\n1, \"Oslo\" \n2, \"Rome\"\n", "", ""),
        (" id ,city \n1,Oslo\n2,Rome\n", "--key id", ""),
        ("id,city,,\n1,Oslo,,\n2,Rome,,\n", "", ""),
        ("id,city\n1,Oslo,\n2,Rome,\n", "", ""),
        (",id,city\n,1,Oslo\n,2,Rome\n", "", ""),
        ("id;city\n1;Oslo\n2;Rome\n", "", "delimiter is semicolon"),
        ("id|city\n1|Oslo\n2|Rome\n", "", "delimiter is pipe"),
        ("id\tcity\n1\tOslo\n2\tRome\n", "", "delimiter is tab"),
        ("id\tcity\n1\tOslo\n2\tRome\n", "--format tsv", ""),
        ("id:city\n1:Oslo\n2:Rome\n", "--delimiter :", ""),
        ("sep=:\r\nid:city\r\n1:Oslo\r\n2:Rome\r\n", "", "delimiter is ':'"),
        ("\nid,city\n\n1,Oslo\n,\n2,Rome\n  \n", "", "3 empty rows: line 3, line 5, line 7"),
        ("id,city\n1,Oslo\n\u{FEFF}id,city\n2,Rome\n", "", "header where it is repeated: line 3"),
        ("Cities\nid,city\n1,Oslo\n2,Rome\n", "", "title \"Cities\" and read line 2"),
        ("Cities;\n;\nid;city\n1;Oslo\n2;Rome\n", "", "title \"Cities\" and read line 3"),
        ("Cities, by id, 2024\nid,city\n1,Oslo\n2,Rome\n", "", "read line 2"),
        ("# one\n# two\nid,city\n1,Oslo\n2,Rome\n", "", "read line 3"),
        ("\"odd,title\nid,city\n1,Oslo\n2,Rome\n", "--header-line 2", ""),
    ] {
        assert_imports(content, flags, CITIES, note);
    }
}

#[test]
fn cells_are_kept_as_typed() {
    for (cell, json) in [
        ("007", r#""007""#),
        ("1.50", r#""1.50""#),
        ("1E5", r#""1E5""#),
        ("01/02/2024", r#""01/02/2024""#),
        ("null", r#""null""#),
        ("", r#""""#),
        ("  x ", r#""  x ""#),
        (r#"12" pipe"#, r#""12\" pipe""#),
        (r#""a, ""b""""#, r#""a, \"b\"""#),
        ("\"a\r\n\nb\"", r#""a\r\n\nb""#),
        (r"C:\new", r#""C:\\new""#),
    ] {
        assert_imports(format!("k,v\na,{cell}\n"), "", &[&format!(r#"a={{"k":"a","v":{json}}}"#)], "");
    }
}

#[test]
fn unusual_tables_are_read_with_a_note() {
    for (content, pair, note) in [
        ("k;price\na;1,5\n", r#"a={"k":"a","price":"1,5"}"#, "semicolon"),
        ("k\tv\na\t\"Best\" yet\n", r#"a={"k":"a","v":"\"Best\" yet"}"#, "tab"),
        ("k, v\na, b\n", r#"a={"k":"a","v":" b"}"#, "kept the space"),
        (",k,v\n0,a,b\n", r#"a={"":"0","k":"a","v":"b"}"#, "first column has no name"),
        ("k:v\na:b\n", r#"a:b={"k:v":"a:b"}"#, "one column, named \"k:v\" on line 1"),
        ("1,Oslo\n2,Rome\n", r#"2={"1":"2","Oslo":"Rome"}"#, "\"1\" looks like data"),
        ("Stock list\nk,v\na,\"b\tc\nd\te\"\n", r#"a={"k":"a","v":"b\tc\nd\te"}"#, "read line 2"),
        ("[k];[v]\na;b\n", r#"a={"[k]":"a","[v]":"b"}"#, "semicolon"),
    ] {
        assert_imports(content, "", &[pair], note);
    }
}

#[test]
fn a_file_without_rows_says_so() {
    for content in ["", "\u{FEFF}", "\r\n\r\n", ",,\n", "id,city\n"] {
        assert_imports(content, "", &[], "no rows");
    }
}

#[test]
fn refusals_name_the_line_and_the_remedy() {
    for (content, flags, cause, remedy) in [
        ("k,v\na,b\nc\n", "", "line 3 has 1 cell", "one cell for each column"),
        ("k,v\na,b\nc,d,e\n", "", "line 3 has 3 cells", "quote any cell"),
        ("k,v,w\na,b,\nc,1,5,\n", "", "line 3 has 4 cells", "quote any cell"),
        ("k,v,w\nc,1,5,\na,b,\n", "", "line 2 has 4 cells", "quote any cell"),
        ("k,v\na,\"b\nc,d\n", "", "line 2 opens a quote that is never closed", "close it"),
        ("k,v\na,\"b\nc,\"d\"\n", "", "line 2 opens a quote that ends", "on line 3"),
        ("k,,v\na,b,c\n", "", "line 2 has \"b\" in column 2", "name the column"),
        (",k,,v\n0,a,,c\n", "", "line 2 has \"0\" in column 1", "name the column"),
        ("k,v;w\na,b;c\n", "", "by comma or by semicolon", "--delimiter"),
        ("Cities, north\nid,city\n1,Oslo\n", "", "line 1 could be the header", "--header-line"),
        ("k,v\na,b\n", "--header-line 9", "line 9 is empty or past the end", "--header-line"),
        ("k,v\na,b\n", "--key id", "line 1 has no column \"id\"", "\"k\", \"v\""),
    ] {
        assert_refuses(content, flags, cause, remedy);
    }
}

#[test]
fn lines_are_counted_as_an_editor_shows_them() {
    let rows = import("Title\r\n\r\nk,v\r\na,\"1\r\n2\"\r\n\r\nb,3\r\n", "").unwrap().rows;
    assert_eq!(Vec::from_iter(rows.iter().map(|row| row.line)), [4, 7]);
}
