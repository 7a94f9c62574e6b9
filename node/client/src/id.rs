//! Transaction ids, and the names that the client makes them from.

use std::sync::Mutex;

use gmu_proto::v1;

use crate::Version;

/// Makes a commit apply at most once, and lets its outcome be looked up for ten minutes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TransactionId(pub(crate) v1::TransactionId);

impl TransactionId {
    /// An id of 1 to 128 bytes that no other transaction uses. It equals HTTP's `Idempotency-Key`.
    pub fn new(name: impl AsRef<[u8]>) -> Self {
        Self(v1::TransactionId { name: name.as_ref().to_vec(), ..Default::default() })
    }
}

/// What became of a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It committed, with this version.
    Committed(Version),
    /// It did not commit, and never will.
    NotCommitted,
}

/// The names that no call is using. Nodes keep one receipt for each name and partition, so using names
/// again keeps the receipts few.
#[derive(Default)]
pub(crate) struct Names(Mutex<Vec<Name>>);

/// A name in use by one call.
pub(crate) struct Name {
    random: [u8; 16],
    sequence: u64,
}

impl Names {
    pub fn take(&self) -> Name {
        self.0.lock().expect("no holder panics").pop().unwrap_or_else(Name::new)
    }

    /// Only for a name whose last outcome is known: a later sequence would replace its receipt.
    pub fn give_back(&self, name: Name) {
        self.0.lock().expect("no holder panics").push(name);
    }
}

impl Name {
    fn new() -> Self {
        let mut random = [0; 16];
        getrandom::fill(&mut random).expect("the operating system gives random bytes");
        Self { random, sequence: 0 }
    }

    pub fn next_id(&mut self, near: &[u8]) -> TransactionId {
        self.sequence += 1;
        TransactionId(v1::TransactionId {
            name: self.random.into(),
            sequence: self.sequence,
            near: near.into(),
        })
    }
}
