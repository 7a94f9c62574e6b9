//! Transactions that a node runs in one request.

use gmu_proto::{
    json,
    v1::{self, condition::Test, operation::Kind},
};

use crate::{Attributes, Error, ErrorKind, Stored, TransactionId, Version};

/// Conditions and two branches, for [`Client::run`](crate::Client::run).
///
/// ```
/// use gmu_client::{Condition, Conditional, Operation};
///
/// let take_lock = Conditional::new()
///     .when([Condition::absent("lock")])
///     .then([Operation::put("lock", "mine")])
///     .otherwise([Operation::get("lock")]);
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Conditional(pub(crate) v1::TxnRequest);

impl Conditional {
    /// A transaction with no conditions and empty branches.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads the document that `POST /v1/txn` takes.
    #[doc(hidden)] // For `gmu txn`.
    pub fn from_json(document: &[u8]) -> Result<Self, Error> {
        json::parse_txn(document).map(Self).map_err(|cause| {
            Error::new(ErrorKind::Invalid, "bad_request", format!("the transaction is not valid: {cause}"))
        })
    }

    /// Adds conditions.
    pub fn when(mut self, conditions: impl IntoIterator<Item = Condition>) -> Self {
        self.0.conditions.extend(conditions.into_iter().map(|condition| condition.0));
        self
    }

    /// Adds to the branch that runs if every condition holds.
    pub fn then(mut self, operations: impl IntoIterator<Item = Operation>) -> Self {
        self.0.then.extend(operations.into_iter().map(|operation| operation.0));
        self
    }

    /// Adds to the branch that runs if a condition does not hold.
    pub fn otherwise(mut self, operations: impl IntoIterator<Item = Operation>) -> Self {
        self.0.otherwise.extend(operations.into_iter().map(|operation| operation.0));
        self
    }

    /// Uses `id` instead of one that the client makes, so that even another process can repeat the
    /// transaction and have it apply once.
    pub fn with_id(mut self, id: TransactionId) -> Self {
        self.0.id = Some(id.0);
        self
    }

    pub(crate) fn first_key_written(&self) -> Option<&[u8]> {
        self.0.then.iter().chain(&self.0.otherwise).find_map(|operation| match operation.kind.as_ref()? {
            Kind::Get(_) => None,
            Kind::Put(put) | Kind::Append(put) => Some(&put.key[..]),
            Kind::Delete(key) => Some(&key[..]),
        })
    }
}

/// A test of one key.
#[derive(Clone, Debug)]
pub struct Condition(v1::Condition);

impl Condition {
    /// The key exists.
    pub fn exists(key: impl AsRef<[u8]>) -> Self {
        Self::new(key.as_ref(), Test::Exists(true))
    }

    /// The key does not exist.
    pub fn absent(key: impl AsRef<[u8]>) -> Self {
        Self::new(key.as_ref(), Test::Exists(false))
    }

    /// The key exists with this version.
    pub fn version(key: impl AsRef<[u8]>, version: Version) -> Self {
        Self::new(key.as_ref(), Test::VersionIn(v1::condition::Versions { versions: vec![version.0] }))
    }

    /// The key exists with this value.
    pub fn value(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self::new(key.as_ref(), Test::Value(value.as_ref().into()))
    }

    fn new(key: &[u8], test: Test) -> Self {
        Self(v1::Condition { key: key.into(), test: Some(test) })
    }
}

/// One step of a branch.
#[derive(Clone, Debug)]
pub struct Operation(v1::Operation);

impl Operation {
    /// Reads a key, as the earlier steps left it.
    pub fn get(key: impl AsRef<[u8]>) -> Self {
        Self::new(Kind::Get(key.as_ref().into()))
    }

    /// Writes a key.
    pub fn put(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self::put_with(key, value, Attributes::default())
    }

    /// Writes a key with an expiry or a type.
    pub fn put_with(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, attributes: Attributes) -> Self {
        let (key, value) = (key.as_ref().into(), value.as_ref().into());
        Self::new(Kind::Put(v1::operation::Put { key, value, attributes: attributes.to_wire() }))
    }

    /// Adds a part to a collection, and sets the key's expiry as a put does.
    #[doc(hidden)] // For imports.
    pub fn append(key: impl AsRef<[u8]>, part: impl AsRef<[u8]>, attributes: Attributes) -> Self {
        let (key, value) = (key.as_ref().into(), part.as_ref().into());
        Self::new(Kind::Append(v1::operation::Put { key, value, attributes: attributes.to_wire() }))
    }

    /// Deletes a key, whether or not it exists.
    pub fn delete(key: impl AsRef<[u8]>) -> Self {
        Self::new(Kind::Delete(key.as_ref().into()))
    }

    fn new(kind: Kind) -> Self {
        Self(v1::Operation { kind: Some(kind) })
    }
}

/// The result of a [`Conditional`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Executed {
    /// Whether every condition held.
    pub succeeded: bool,
    /// The key and the result of each get of the branch that ran, in order.
    pub reads: Vec<(Vec<u8>, Option<Stored>)>,
    /// The version of every key that was put, or `None` if nothing was written.
    pub version: Option<Version>,
    /// An earlier try had already committed, and this is its outcome.
    pub replayed: bool,
    /// The transaction committed, but `reads` is empty: its first answer was lost, and a node keeps no
    /// more than 64 KiB of reads for a replay.
    pub reads_lost: bool,
}

impl Executed {
    pub(crate) fn from_wire(request: &v1::TxnRequest, response: v1::TxnResponse) -> Self {
        let keys = json::keys_read(if response.succeeded { &request.then } else { &request.otherwise });
        Self {
            succeeded: response.succeeded,
            reads: keys.into_iter().zip(Stored::from_reads(response.reads)).collect(),
            version: response.version.map(Version),
            replayed: response.replayed,
            reads_lost: response.reads_lost,
        }
    }
}
