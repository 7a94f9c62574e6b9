//! Tables that bend the rules. Each is read with a note, or refused, and none loses a row in silence.

use crate::harness::{assert_imports, assert_refuses};

#[test]
fn stray_quotes_never_swallow_rows_in_silence() {
    let table = "k\tv\na\t\"Go\nb\ton\n\nc\tnow\"\n";
    assert_refuses(table, "", "line 2 opens a quote that closes on line 5", "--quote none");
    assert_imports(table, "--quote none --value v", &["a=\"Go", "b=on", "c=now\""], "empty row");
    assert_imports(table, "--quote double --value v", &["a=Go\nb\ton\n\nc\tnow"], "tab");
    assert_refuses("k\t\"v\na\tb\"\nc\td\n", "--format tsv", "line 1 opens a quote", "--quote none");
    assert_imports("k,v\na,\"Go\nb,on\"\n", "--value v", &["a=Go\nb,on"], "each look like a row: line 2");
    // The quotes are in different columns, so the row that they make is short.
    assert_refuses("k,v,w\nx,y,z\na,\"b,c\nd,e,f\"\n", "", "line 3 has 2 cells", "one cell for each column");
}

#[test]
fn a_table_with_no_header_keeps_its_first_row_with_a_flag_and_names_it_without() {
    let table = "seat:9,Ana\nseat:10,Rui\n";
    assert_imports(table, "--columns , --value 2", &["seat:9=Ana", "seat:10=Rui"], "");
    let rows = [r#"seat:9={"k":"seat:9","v":"Ana"}"#, r#"seat:10={"k":"seat:10","v":"Rui"}"#];
    assert_imports(table, "--columns k,v", &rows, "");
    assert_imports(
        format!("# seats\n\n{table}"),
        "--columns , --value 2",
        &["seat:9=Ana", "seat:10=Rui"],
        "1 comment",
    );
    assert_imports(
        table,
        "--value Ana",
        &["seat:10=Rui"],
        r#"line 1 is read as the header, though "seat:9""#,
    );
    assert_imports("a@b.pt,x\nc@d.pt,y\n", "--value x", &["c@d.pt=y"], "--no-header");
    assert_refuses("a,b,c\n", "--columns k,v", "line 1 has 3 cells, but the table has 2", "one cell");
}

#[test]
fn a_space_after_the_commas_of_the_header_alone_is_no_title() {
    assert_imports(
        "k, v\na,b\nc,d\n",
        "--value v",
        &["a=b", "c=d"],
        "if it is a title, pass --header-line 2",
    );
}

#[test]
fn a_backslash_escapes_only_where_the_file_is_not_valid_otherwise() {
    for (cell, text) in
        [(r#""a \"b\" c""#, r#"a "b" c"#), (r#""5\", \\ \n""#, r#"5", \ \n"#), (r#""5\"""#, "5\"")]
    {
        assert_imports(format!("k,v\na,{cell}\n"), "--value v", &[&format!("a={text}")], "as a quote");
    }
    assert_imports("k,v\na,\"C:\\\"\n", "--value v", &[r"a=C:\"], "");
    assert_refuses("k,v\na,\"\\\"b\"\na,c\n", "", "repeats in 1 row", "--on-repeat");
}

#[test]
fn short_rows_are_filled_up_unless_the_header_fits_none() {
    let rows = [r#"a={"k":"a","v":"1","w":""}"#, r#"b={"k":"b","v":"2","w":"3"}"#];
    assert_imports("k,v,w\na,1\nb,2,3\n", "", &rows, "1 short row with empty cells: line 2");
    assert_refuses("k,v,w\na,1\nb,2\n", "", "line 2 has 2 cells", "--header-line");
    assert_imports("k,v,w\na,1\n", "--header-line 1", &rows[..1], "1 short row");
    assert_refuses("k,v,w\nb,2,3\na,1\n", "--key w", "is empty in 1 row: line 3", "fill in");
}

#[test]
fn a_comment_is_skipped_only_if_it_is_no_row() {
    let rows = ["a=1", "#fff=2", "# b=3"];
    let table = "k,v\na,1\n#checked\n# by Ana, Rui, Eva\n#fff,2\n\"# b\",3\n";
    assert_imports(table, "--value v", &rows, "skipped 2 comments: line 3, line 4");
    assert_imports("k,v\n# b,3\n", "--value v", &rows[2..], "may be commented out: line 2");
}

#[test]
fn columns_of_one_name_are_numbered() {
    let row = r#"a={"k":"a","v":"1","v_3":"2","v_2":"3"}"#;
    assert_imports("k,v,v,v_2\na,1,2,3\n", "", &[row], r#"whose names repeat: "v_3""#);
}

#[test]
fn a_title_is_found_above_short_rows() {
    let table = "Stock list\n\nk,v,w\na,1,x\nb,2\nc,3\n";
    assert_imports(table, "--value v", &["a=1", "b=2", "c=3"], "read line 3 as the header");
}

#[test]
fn a_last_row_of_totals_is_stored_with_a_note() {
    assert_imports("k,v\na,1\nTotal:,1\n", "--value v", &["a=1", "Total:=1"], "line 3 like any other row");
    assert_imports("k,v\nsum,1\na,1\n", "--value v", &["sum=1", "a=1"], "");
}
