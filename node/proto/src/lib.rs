//! The wire formats of the client API: the gRPC service, and the JSON and text forms of its messages that
//! HTTP and the command line share.

mod codec;
pub mod hash;
pub mod json;
pub mod text;

/// The messages, client and server generated from `gmu/v1/store.proto`.
#[allow(missing_docs, reason = "the .proto file documents what a name does not say")]
pub mod v1 {
    tonic::include_proto!("gmu.v1");
}

/// The link between nodes, generated from `gmu/peer/v1/peer.proto`.
#[allow(missing_docs, reason = "the .proto file documents what a name does not say")]
pub mod peer {
    tonic::include_proto!("gmu.peer.v1");
}

/// The encoded `FileDescriptorSet` of [`v1`], for reflection.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The trailer that names the cause of a failed call.
pub const CODE_TRAILER: &str = "gmu-code";

/// The trailer that carries the session of a failed call.
pub const SESSION_TRAILER: &str = "gmu-session-bin";

/// The most that one call may send, and the largest message. It leaves room for the largest transaction,
/// also in base64.
pub const MAX_REQUEST_BYTES: usize = 32 << 20;

/// The most keys, conditions and operations in one request.
pub const MAX_REQUEST_ITEMS: usize = 40_000;
