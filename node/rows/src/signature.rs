//! What the first bytes of a file say about it: that it is not text, or which encoding it has.

use std::{fs::File, io::Read, path::Path};

use encoding_rs::{UTF_16BE, UTF_16LE};

use crate::{Encoding, Error};

const HEAD_BYTES: u64 = 4096;
const SAVE_AS_CSV: &str = "save the data as CSV";
const DECOMPRESS: &str = "decompress it first";
const SAVE_AS_UTF8: &str = "save it as UTF-8";

/// The magic bytes, what they mark, and the fix.
const UNSUPPORTED: &[(&[u8], &str, &str)] = &[
    (b"PK\x03\x04", "a zip archive or a spreadsheet (xlsx, ods)", "unpack it, or save the sheet as CSV"),
    (b"\xD0\xCF\x11\xE0", "an Office document (xls)", SAVE_AS_CSV),
    (b"\x1F\x8B", "a gzip file", DECOMPRESS),
    (b"\x28\xB5\x2F\xFD", "a zstd file", DECOMPRESS),
    (b"\xFD7zXZ", "an xz file", DECOMPRESS),
    (b"BZh91AY", "a bzip2 file", DECOMPRESS),
    (b"PAR1\x15", "a Parquet file", SAVE_AS_CSV),
    (b"SQLite format 3\0", "an SQLite database", SAVE_AS_CSV),
    (b"%PDF-", "a PDF document", SAVE_AS_CSV),
    (b"{\\rtf", "a rich text document", "save it as plain text"),
    (b"\xFF\xFE\0\0", "UTF-32 text", SAVE_AS_UTF8),
    (b"\0\0\xFE\xFF", "UTF-32 text", SAVE_AS_UTF8),
];

/// The encoding that the byte-order mark, else the user, else the first bytes settle, if any does.
pub(crate) fn encoding(path: &Path, given: Option<Encoding>) -> Result<Option<Encoding>, Error> {
    let mut head = Vec::new();
    File::open(path)?.take(HEAD_BYTES).read_to_end(&mut head)?;
    if let Some((_, kind, fix)) = UNSUPPORTED.iter().find(|(magic, ..)| head.starts_with(magic)) {
        return Err(Error::Unsupported { kind, fix });
    }
    let marked = encoding_rs::Encoding::for_bom(&head).map(|(encoding, _)| Encoding(encoding));
    Ok(marked.or(given).or_else(|| unmarked_utf16(&head)))
}

/// Delimiters and line ends are ASCII in any language, so UTF-16 has many zeros, nearly all on one side.
fn unmarked_utf16(head: &[u8]) -> Option<Encoding> {
    let zeros = |side| head.iter().skip(side).step_by(2).filter(|byte| **byte == 0).count();
    let evident = |high: usize, low: usize| high >= 2 && high * 32 >= head.len() && high > low * 4;
    let (even, odd) = (zeros(0), zeros(1));
    if evident(odd, even) {
        Some(Encoding(UTF_16LE))
    } else {
        evident(even, odd).then_some(Encoding(UTF_16BE))
    }
}
