//! The bound on requests in progress.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use gmu_engine::Error;

/// What a request costs besides its own bytes: its task, its transaction and its buffers.
const REQUEST_OVERHEAD_BYTES: u64 = 4 << 10;

/// Requests up to this size may pass the bound by an eighth, so that large and slow ones cannot shut them out.
const SMALL_BYTES: usize = 4 << 10;

pub struct Admission {
    used_bytes: Arc<AtomicU64>,
    limit_bytes: u64,
}

/// A request's share of the bound, until it is dropped.
pub struct Permit {
    used_bytes: Arc<AtomicU64>,
    bytes: u64,
}

impl Admission {
    pub fn new(limit_bytes: u64) -> Self {
        Self { used_bytes: Arc::default(), limit_bytes }
    }

    pub fn admit(&self, bytes: usize) -> Result<Permit, Error> {
        let permit =
            Permit { used_bytes: self.used_bytes.clone(), bytes: bytes as u64 + REQUEST_OVERHEAD_BYTES };
        let used = self.used_bytes.fetch_add(permit.bytes, Relaxed) + permit.bytes;
        let headroom = if bytes <= SMALL_BYTES { self.limit_bytes / 8 } else { 0 };
        if used <= self.limit_bytes + headroom { Ok(permit) } else { Err(Error::Overloaded) }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.used_bytes.fetch_sub(self.bytes, Relaxed);
    }
}
