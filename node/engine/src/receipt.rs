//! Transaction ids, and the receipts that make a commit happen at most once.
//!
//! A receipt is a hidden key that the transaction writes along with the others. So it is replicated,
//! settled and moved exactly as they are. A replica refuses a commit that would not raise its sequence.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::database::Database;
use crate::ids::VersionId;
use crate::key::{Key, Space, partition_of};
use crate::limits::{MAX_ID_BYTES, MAX_RECEIPT_BYTES, RECEIPT_RETENTION};
use crate::value::{Deadline, Value};
use crate::version::{Stored, stored_bytes};

/// Names a transaction, so that it can be repeated safely and looked up.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TransactionId {
    pub(crate) key: Key,
    pub(crate) sequence: u64,
}

impl TransactionId {
    /// A name may be used again with a higher sequence, which retires the lower ones and reuses their
    /// receipt. With `near` the receipt lives beside that key, so the commit involves no further node.
    pub fn new(name: &[u8], sequence: u64, near: Option<&Key>) -> Result<Self, Error> {
        if name.is_empty() || name.len() > MAX_ID_BYTES {
            return Err(Error::BadId);
        }
        let partition = near.map_or_else(|| partition_of(name), Key::partition);
        Ok(Self { key: Key::within(partition, Space::Receipt, name), sequence })
    }

    /// The same id for a client of another database. A receipt keeps what was read, so no two databases share one.
    pub fn in_database(self, database: Database) -> Self {
        let head = [self.key.partition().0, Space::Receipt.byte(database)];
        Self { key: Key::of_parts(head, self.key.as_bytes()), ..self }
    }
}

/// Stored after its id's sequence, in postcard's encoding: variants may be added, never changed.
#[derive(Serialize, Deserialize)]
pub(crate) enum Receipt {
    /// Left by a lookup, to stop a commit that is still on its way.
    Fence,
    Committed {
        succeeded: bool,
        wrote: bool,
        reads: Vec<Option<Stored>>,
    },
    /// It committed in a round, in which a later request replaced its write. Since version 2, like the next.
    Overwritten {
        succeeded: bool,
        /// What its client was told. No key has it.
        version: VersionId,
        reads: Vec<Option<Stored>>,
    },
    /// The answers to the requests of a bundle.
    Bundle(Bytes),
}

impl Receipt {
    pub(crate) fn keepable(reads: &[Option<Stored>]) -> Vec<Option<Stored>> {
        let bytes = stored_bytes(reads) + reads.len() * size_of::<VersionId>();
        if bytes <= MAX_RECEIPT_BYTES { reads.to_vec() } else { Vec::new() }
    }

    pub(crate) fn encode(&self, id: &TransactionId, unix_micros: u64) -> Value {
        let bytes = postcard::to_stdvec(&(id.sequence, self)).expect("a receipt has no unsized part");
        let deadline = Deadline::at(unix_micros / 1000 + RECEIPT_RETENTION.as_millis() as u64);
        Value { deadline: Some(deadline), ..bytes.into() }
    }

    /// Whether a stored receipt rules out the commit that would write a new one.
    pub fn outranks(old: &Value, new: &Value) -> bool {
        Self::sequence_of(&old.bytes) >= Self::sequence_of(&new.bytes)
    }

    pub fn sequence_of(receipt: &[u8]) -> u64 {
        postcard::from_bytes(receipt).unwrap_or_default()
    }
}
