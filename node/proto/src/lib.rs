//! The wire formats of the client API: the gRPC service, and the JSON and text forms of its messages that
//! HTTP and the command line share.

mod codec;
pub mod form;
pub mod hash;
pub mod json;
pub mod netstring;
pub mod stream;
pub mod text;

/// The messages, client and server generated from `gmu/v1/store.proto`.
#[allow(missing_docs, reason = "the .proto file documents what a name does not say")]
pub mod v1 {
    tonic::include_proto!("gmu.v1");
}

/// The links between nodes, generated from the files in `gmu/peer/v1`.
#[allow(missing_docs, reason = "the .proto file documents what a name does not say")]
pub mod peer {
    tonic::include_proto!("gmu.peer.v1");
}

/// The calls of backups and restores, generated from `gmu/backup/v1/backup.proto`.
#[allow(missing_docs, reason = "the .proto file documents what a name does not say")]
pub mod backup {
    tonic::include_proto!("gmu.backup.v1");

    /// The key that is present while a restore is under way.
    pub const RESTORING: &str = "gmu:restoring";

    impl Row {
        /// The database of its key, unless that is one of the store's hidden keys.
        pub fn database(&self) -> Option<u8> {
            match self.key.get(1)? {
                0 => Some(0),
                space @ 0x11..=0x1f => Some(space - 0x10),
                _ => None,
            }
        }

        /// Whether its key is [`RESTORING`].
        pub fn is_mark_of_restore(&self) -> bool {
            self.database() == Some(0) && self.key[2..] == *RESTORING.as_bytes()
        }

        /// About the memory that it takes.
        pub fn bytes(&self) -> usize {
            size_of::<Self>() + self.key.len() + self.value.as_ref().map_or(0, |value| value.len())
        }
    }
}

/// The encoded `FileDescriptorSet` of [`v1`], for reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The header that says which database a gRPC call is for. Without it, that is the first.
pub const DATABASE_HEADER: &str = "gmu-database";

/// The trailer that names the cause of a failed call.
pub const CODE_TRAILER: &str = "gmu-code";

/// The trailer that carries the session of a failed call.
pub const SESSION_TRAILER: &str = "gmu-session-bin";

/// The most that one call may send, and the largest message. It leaves room for the largest transaction,
/// also in base64.
pub const MAX_REQUEST_BYTES: usize = 32 << 20;

/// The most keys, conditions and operations in one request.
pub const MAX_REQUEST_ITEMS: usize = 40_000;
