//! How much data fits under a limit of memory. The nodes enforce it, and the operator plans with it.

/// The process with no data: code, stacks, connections and the disk store's buffers.
const BASELINE_BYTES: u64 = 96 << 20;

/// What a node shares out among its data, its cache and its requests.
pub fn shared_bytes(limit_bytes: u64) -> u64 {
    limit_bytes.saturating_sub(BASELINE_BYTES).max(limit_bytes / 4)
}

/// The memory for keys and values, past which a storage node refuses more.
pub fn data_limit_bytes(limit_bytes: u64) -> u64 {
    shared_bytes(limit_bytes) / 2
}
