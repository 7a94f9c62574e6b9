//! The choices of how transactions commit.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The commit protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Protocol {
    /// Serializable updates, and consistent snapshots for every transaction.
    #[serde(rename = "GMU")]
    Gmu,
    /// One serial order for all transactions.
    #[serde(rename = "SCORe")]
    Score,
    /// Total order multicast, at the three weak levels.
    #[serde(rename = "TOM")]
    Tom,
    /// Two-phase commit with a lock timeout, at the three weak levels.
    TwoPhase,
    /// Serializable, with the whole database on each node's disk and the cache tier as vnodes.
    RamDur,
}

/// What an interactive transaction is protected from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Isolation {
    /// Each read sees committed values.
    ReadCommitted,
    /// A key that is read again has the same value.
    RepeatableRead,
    /// Also, a commit fails if a key that it read and then wrote has changed.
    WriteSkewCheck,
    /// GMU's level.
    UpdateSerializable,
    /// The level of SCORe and RamDur.
    Serializable,
}

/// The form of TOM's multicast.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Multicast {
    /// Each replica sends its proposal to all the others.
    TwoStep,
    /// The coordinator gathers the proposals.
    ThreeStep,
}
