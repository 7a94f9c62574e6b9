//! One request's share of the node's bound on requests and their bytes.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use gmu_engine::Error;
use gmu_host::{Handle, Permit};

/// Enough for most requests and their answers, which then take one permit only.
const FIRST_STEP_BYTES: usize = 4 << 10;
const LONGEST_STEP_BYTES: usize = 512 << 10;

/// Grows as bytes arrive, so that a length that is only announced takes nothing. Clones are one share.
#[derive(Clone)]
pub(crate) struct Admission(Arc<Mutex<Share>>);

struct Share {
    handle: Handle,
    permits: Vec<Permit>,
    admitted_bytes: usize,
    used_bytes: usize,
}

impl Admission {
    pub fn new(handle: &Handle) -> Result<Self, Error> {
        let permits = vec![handle.services().admit(FIRST_STEP_BYTES)?];
        let share =
            Share { handle: handle.clone(), permits, admitted_bytes: FIRST_STEP_BYTES, used_bytes: 0 };
        Ok(Self(Arc::new(Mutex::new(share))))
    }

    /// Call it before `bytes` more are buffered.
    pub fn add(&self, bytes: usize) -> Result<(), Error> {
        let mut share = self.0.lock().expect("no holder panics");
        let missing = (share.used_bytes + bytes).saturating_sub(share.admitted_bytes);
        if missing > 0 {
            // The steps double, so that a large request takes few permits.
            let step = share.admitted_bytes.min(LONGEST_STEP_BYTES).max(missing);
            let permit = share.handle.services().admit(step)?;
            share.permits.push(permit);
            share.admitted_bytes += step;
        }
        share.used_bytes += bytes;
        Ok(())
    }

    pub fn used_bytes(&self) -> usize {
        self.0.lock().expect("no holder panics").used_bytes
    }

    /// Keeps the share until a large answer has left, however slowly the client reads it.
    pub fn keep_until_sent(&self, answer: Bytes) -> Bytes {
        if answer.len() <= FIRST_STEP_BYTES {
            return answer;
        }
        Bytes::from_owner(Answer { bytes: answer, _admission: self.clone() })
    }
}

struct Answer {
    bytes: Bytes,
    _admission: Admission,
}

impl AsRef<[u8]> for Answer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
