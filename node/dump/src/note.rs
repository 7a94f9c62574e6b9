//! What the user should know about a file that can be read.

use std::fmt;

/// Something that a file has and a reader leaves out, or a doubt about the file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Note {
    /// The file's version is later than any that this release knows.
    LaterVersion(u16),
    /// The server was told to write none.
    NoChecksum,
    /// The file is the first of those that make up an append-only file.
    BaseOfLog,
    /// A library of functions, by name.
    Functions(String),
    /// What a module keeps apart from any key, by the module's name for it.
    ModuleData(String),
    /// A stream remembers the ids of its idempotent producers.
    Producers,
    /// A consumer group has pending entries with no owner.
    Released,
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::LaterVersion(version) => {
                write!(f, "RDB version {version} is newer than this gmu, which knows every record in this file")
            }
            Self::NoChecksum => f.write_str("the file has no checksum, so only its structure was checked"),
            Self::BaseOfLog => f.write_str(
                "this is the base of an append-only file, so it lacks the later writes; import from the server \
                 to get those too",
            ),
            Self::Functions(name) => {
                write!(f, "left out the function library {name:?}; load it again with FUNCTION LOAD")
            }
            Self::ModuleData(name) => write!(f, "left out what the module {name} keeps apart from the keys"),
            Self::Producers => f.write_str("left out the ids that streams remember for XADD IDMP"),
            Self::Released => f.write_str(
                "gave the pending entries that XNACK released to the consumer \"\"; XAUTOCLAIM takes them at once",
            ),
        }
    }
}
