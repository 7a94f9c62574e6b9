//! A connection's share of the node's bound on bytes in progress.

use gmu_engine::Error;
use gmu_host::{Handle, Permit};

/// Every connection may hold this much, so small commands are served whatever the others do.
const FREE_BYTES: usize = 32 << 10;
/// Such a reply needs no room, so that a crowded node still acknowledges writes.
const SMALL_REPLY_BYTES: usize = 1 << 10;
const STEP_BYTES: usize = 256 << 10;

pub struct MemoryQuota {
    handle: Handle,
    steps: Vec<Permit>,
    held_bytes: usize,
}

impl MemoryQuota {
    pub fn new(handle: Handle) -> Self {
        Self { handle, steps: Vec::new(), held_bytes: 0 }
    }

    /// Grows or shrinks to what the connection holds now.
    pub fn hold(&mut self, bytes: usize) -> Result<(), Error> {
        self.held_bytes = bytes;
        self.reserve(0)
    }

    /// Makes room for this much more, until the next `hold`.
    pub fn reserve_for_reply(&mut self, bytes: usize) -> Result<(), Error> {
        if bytes > SMALL_REPLY_BYTES { self.reserve(bytes) } else { Ok(()) }
    }

    fn reserve(&mut self, more_bytes: usize) -> Result<(), Error> {
        let (had, wanted) = (
            self.steps.len(),
            (self.held_bytes + more_bytes).saturating_sub(FREE_BYTES).div_ceil(STEP_BYTES),
        );
        self.steps.truncate(wanted);
        for _ in had..wanted {
            let step = self.handle.services().admit(STEP_BYTES).inspect_err(|_| self.steps.truncate(had))?;
            self.steps.push(step);
        }
        Ok(())
    }

    pub fn is_free(&self) -> bool {
        self.held_bytes <= FREE_BYTES
    }
}
