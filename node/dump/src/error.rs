//! Why a dump cannot be read, and why a key that was read cannot be kept.

use std::io;

/// Why a file or a payload cannot be read.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message documents it and its fields")]
pub enum Error {
    #[error("cannot read or write the dump: {0}")]
    Io(io::Error),

    #[error("this is not an RDB file, which begins with REDIS or VALKEY and a version")]
    NotADump,

    #[error("the dump ends too early, so it is truncated or damaged; copy it again")]
    Truncated,

    #[error("the dump is damaged: {0}")]
    Damaged(&'static str),

    #[error("the checksum is wrong, so the dump is damaged; copy it again")]
    Checksum,

    #[error(
        "more follows the end of the dump; if this is an append-only file, load it into Redis and import from there"
    )]
    TrailingBytes,

    #[error("the dump has {0}, which gmu cannot keep or read past; remove that from the source")]
    Unreadable(&'static str),

    #[error(
        "the dump has a record of type {0}, which this gmu does not know; it is damaged, or from a newer server"
    )]
    UnknownCode(u8),

    #[error("the payload expands to more than {0} bytes; bring this key with gmu import")]
    Expands(usize),

    #[error("gmu cannot keep {0}")]
    Unsupported(Unsupported),

    #[error("at byte {offset}, in the key {key}: {cause}")]
    InKey { key: String, offset: u64, cause: Box<Error> },
}

// Not `#[from]`: that makes the cause a source as well, and error reporters would print it twice.
impl From<io::Error> for Error {
    fn from(cause: io::Error) -> Self {
        Self::Io(cause)
    }
}

/// A valid value that gmu has no place for.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message documents it and its fields")]
pub enum Unsupported {
    #[error("a value of the module type {0}")]
    Module(String),

    #[error("a hash whose fields have deadlines of their own")]
    FieldDeadlines,

    #[error("a string of {bytes} bytes, over the limit of {limit}")]
    LargeString { bytes: u64, limit: usize },

    #[error("an element of {bytes} bytes, over the limit of {limit}")]
    LargeElement { bytes: u64, limit: usize },
}
