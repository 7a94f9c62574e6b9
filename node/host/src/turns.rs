//! Large requests take turns, so that they slow each other and leave the node to the small ones.

use std::sync::Arc;

use gmu_engine::Error;
use gmu_engine::limits::{LARGE_BYTES, MAX_VALUE_BYTES, REQUEST_TIMEOUT};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

/// A command that reads a value also takes it apart and builds it again, so those bytes count this many times.
const READ_WEIGHT: usize = 8;

/// The large requests in progress weigh at most one value of the largest size for each two processors.
pub struct Turns {
    free_bytes: Arc<Semaphore>,
    all_bytes: usize,
}

/// A large request's share, until it is dropped. A small one has none, and needs none.
pub type Turn = Option<OwnedSemaphorePermit>;

impl Default for Turns {
    fn default() -> Self {
        let processors = std::thread::available_parallelism().map_or(1, usize::from);
        let all_bytes = MAX_VALUE_BYTES * (processors / 2).clamp(1, 4);
        Self { free_bytes: Arc::new(Semaphore::new(all_bytes)), all_bytes }
    }
}

impl Turns {
    /// Waits, first come first served, unless the request is small.
    pub async fn take(&self, read_bytes: usize, written_bytes: usize) -> Result<Turn, Error> {
        let Some(weight) = self.weigh(read_bytes, written_bytes) else { return Ok(None) };
        let turn = timeout(REQUEST_TIMEOUT, self.free_bytes.clone().acquire_many_owned(weight)).await;
        turn.ok().and_then(Result::ok).map(Some).ok_or(Error::Overloaded)
    }

    /// None if the request would have to wait.
    pub fn try_take(&self, read_bytes: usize, written_bytes: usize) -> Option<Turn> {
        let Some(weight) = self.weigh(read_bytes, written_bytes) else { return Some(None) };
        self.free_bytes.clone().try_acquire_many_owned(weight).ok().map(Some)
    }

    fn weigh(&self, read_bytes: usize, written_bytes: usize) -> Option<u32> {
        let weight = (READ_WEIGHT * read_bytes + written_bytes).min(self.all_bytes);
        (read_bytes + written_bytes > LARGE_BYTES).then_some(weight as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_large_requests_wait_for_each_other() {
        let turns = Turns::default();
        let first = turns.take(usize::from(u16::MAX) << 10, 0).await.unwrap();
        assert!(turns.try_take(0, LARGE_BYTES + 1).is_none());
        assert!(turns.try_take(0, LARGE_BYTES).is_some());
        drop(first);
        assert!(turns.try_take(0, MAX_VALUE_BYTES).is_some());
    }
}
