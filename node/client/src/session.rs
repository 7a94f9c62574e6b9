//! What a client and its clones have seen.

use std::sync::{Arc, Mutex, MutexGuard};

use gmu_engine::Session;
use gmu_proto::text;

use crate::Error;

#[derive(Clone, Default)]
pub(crate) struct SharedSession(Arc<Mutex<Session>>);

impl SharedSession {
    pub fn from_token(token: &str) -> Result<Self, Error> {
        let bytes = text::parse_session(token).ok_or(gmu_engine::Error::BadSession);
        let session = bytes.and_then(|bytes| Session::from_bytes(&bytes)).map_err(Error::refused)?;
        Ok(Self(Arc::new(Mutex::new(session))))
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.lock().to_bytes()
    }

    /// Merges rather than replaces, because concurrent calls end in any order.
    pub fn merge(&self, received: &[u8]) {
        if let Ok(received) = Session::from_bytes(received) {
            self.add(&received);
        }
    }

    pub fn get(&self) -> Session {
        self.lock().clone()
    }

    pub fn add(&self, seen: &Session) {
        self.lock().merge(seen);
    }

    pub fn reset(&self) {
        *self.lock() = Session::default();
    }

    fn lock(&self) -> MutexGuard<'_, Session> {
        self.0.lock().expect("no holder panics")
    }
}
