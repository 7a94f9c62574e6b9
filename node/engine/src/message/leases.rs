//! The messages of read leases. All came with version 2. `protocol/granter/mod.rs` has the rules.

use serde::{Deserialize, Serialize};

use crate::ids::{Epoch, RunId, VersionId};
use crate::key::Key;
use crate::time::Time;

/// Whether the reader of a key wants a lease on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum WantsLease {
    No,
    Yes,
    /// Only if this is still the key's newest version.
    IfStill(VersionId),
}

/// What a replica tells one leaseholder about its leases. It revokes some, or renews them all.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Notice {
    /// The epoch of the leases, which may be earlier than the envelope's.
    pub epoch: Epoch,
    /// The process that holds them.
    pub leaseholder: RunId,
    /// A leaseholder that has not heard revocation `from` has missed some, and must drop all leases from before it.
    pub from: u64,
    /// The number of the latest revocation.
    pub to: u64,
    /// The keys that were revoked after `from`.
    pub keys: Vec<Key>,
    pub term: Option<Term>,
}

/// How far all the leases that one leaseholder has from one replica reach.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Term {
    /// On the leaseholder's clock.
    pub until: Time,
    /// The latest scalar snapshot that may use them.
    pub ceiling: u64,
}

/// A leaseholder's answer to a [`Notice`].
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Confirmation {
    pub epoch: Epoch,
    /// It uses no lease that a revocation up to this one has ended.
    pub heard: u64,
    pub sent_at: Time,
    /// The latest scalar snapshot that has used a lease. None if the leaseholder has left that epoch.
    pub used_at: Option<u64>,
    /// Its leases cost more than they save, so it asks to have them all revoked.
    pub wants_none: bool,
    /// The leaseholder is stopping, and uses no lease any more.
    pub is_last: bool,
}
