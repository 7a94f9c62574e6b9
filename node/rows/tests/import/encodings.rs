//! Byte-order marks, UTF-16, code pages, and files that are not text.

use encoding_rs::{GBK, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251};

use crate::harness::{assert_imports, assert_refuses, import, utf16};

#[test]
fn unicode_and_western_text_need_no_flag() {
    let (text, marked) = ("k,v\r\na,Köln €\r\n", "\u{FEFF}k,v\r\na,Köln €\r\n");
    for (content, flags, note) in [
        (marked.into(), "", ""),
        (marked.into(), "--encoding cp1251", "read as UTF-8"),
        (utf16(marked, u16::to_le_bytes), "", "UTF-16LE"),
        (utf16(marked, u16::to_be_bytes), "", "UTF-16BE"),
        (utf16(text, u16::to_le_bytes), "", "UTF-16LE"),
        (utf16(text, u16::to_be_bytes), "", "UTF-16BE"),
        (b"k,v\r\na,K\xF6ln \x80\r\n".into(), "", "windows-1252, which gives \"Köln\""),
    ] {
        assert_imports(content, flags, &[r#"a={"k":"a","v":"Köln €"}"#], note);
    }
}

#[test]
fn text_that_is_plainly_not_western_is_refused_with_a_suggestion() {
    for (encoding, label, text) in [
        (WINDOWS_1251, "cp1251", "Москва и Казань"),
        (SHIFT_JIS, "cp932", "東京都のカタカナ表示"),
        (GBK, "cp936", "中华人民共和国北京市"),
        (WINDOWS_1250, "cp1250", "Łódź Wrocław Białystok"),
    ] {
        let content = encoding.encode(&format!("k,v\na,{text}\n")).0.into_owned();
        assert_refuses(&content, "", "line 2 is not UTF-8", &format!("--encoding {}", encoding.name()));
        let pair = format!(r#"a={{"k":"a","v":"{text}"}}"#);
        assert_imports(&content, &format!("--encoding {label}"), &[&pair], "");
    }
}

#[test]
fn a_code_page_is_noticed_far_into_the_file() {
    let ascii: String = (0..20_000).map(|n| format!("{n},plain\n")).collect();
    let imported = import([b"k,v\n", ascii.as_bytes(), b"z,caf\xE9\n"].concat(), "").unwrap();
    assert_eq!(imported.pairs()[20_000], r#"z={"k":"z","v":"café"}"#);
    assert!(imported.notes.contains("line 20002 is not UTF-8"), "{}", imported.notes);
}

#[test]
fn damaged_and_foreign_files_are_refused() {
    let cases: &[(&[u8], &str, &str, &str)] = &[
        (b"k,v\na,caf\xC3\xA9\nb,caf\xE9\n", "", "mixes encodings: line 3", "save the file as UTF-8"),
        (b"k,v\na,caf\xE9\n", "--encoding utf-8", "line 2 is not valid UTF-8", "--encoding"),
        (b"\xFF\xFEk\0\n\0a", "", "line 2 is not valid UTF-16LE", "correct the line"),
        (b"k,v\na,b\0\n", "", "line 2 holds a NUL", "save it as CSV"),
        (b"PK\x03\x04", "", "xlsx", "save the sheet as CSV"),
        (b"\x1F\x8B\x08", "", "gzip", "decompress"),
        (b"\xFF\xFE\0\0k\0\0\0", "", "UTF-32", "save it as UTF-8"),
        (b"<!DOCTYPE html>\n", "", "HTML", "save the data as CSV"),
    ];
    for (content, flags, cause, remedy) in cases {
        assert_refuses(content, flags, cause, remedy);
    }
}
