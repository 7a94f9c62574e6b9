//! The protocol of a cluster, and what goes with it.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// How transactions commit. The nodes change them together, in one view.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Rules {
    /// The commit protocol.
    pub protocol: Protocol,
    /// What an interactive transaction may meet. One of [`Protocol::levels`].
    pub isolation: Isolation,
    /// For [`Protocol::Tom`].
    pub multicast: Multicast,
    /// For [`Protocol::TwoPhase`]: how long a commit waits for a lock.
    #[serde(with = "humantime_serde")]
    pub lock_timeout: Duration,
}

/// A commit protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Protocol {
    /// Vector clocks, and locks under wound-wait.
    #[serde(rename = "GMU")]
    Gmu,
    /// Scalar clocks, and the same locks.
    #[serde(rename = "SCORe")]
    Score,
    /// Total order multicast instead of locks.
    #[serde(rename = "TOM")]
    Tom,
    /// Locks with a timeout, and the detection of deadlocks between two commits.
    TwoPhase,
    /// Deferred update replication on disk, with vnodes in memory. No cluster changes to it or from it.
    RamDur,
}

/// What a transaction is protected from. Each level includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Isolation {
    /// Each read sees committed values.
    ReadCommitted,
    /// A key that is read again has the same value.
    RepeatableRead,
    /// A commit fails if a key that it read and then wrote has changed.
    WriteSkewCheck,
    /// Updates are serializable, and every transaction reads one consistent snapshot.
    UpdateSerializable,
    /// All transactions fit in one serial order.
    Serializable,
}

/// The forms of Skeen's multicast.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Multicast {
    /// Each replica sends its proposal to all the others.
    TwoStep,
    /// The coordinator gathers the proposals, and sends out the highest.
    #[default]
    ThreeStep,
}

/// A level that a protocol does not offer.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{protocol} does not offer the isolation level {isolation:?}; it offers {:?}", protocol.levels())]
pub struct Mismatch {
    protocol: Protocol,
    isolation: Isolation,
}

impl Protocol {
    /// The levels that it offers, strongest first.
    pub fn levels(self) -> &'static [Isolation] {
        use Isolation::{ReadCommitted, RepeatableRead, Serializable, UpdateSerializable, WriteSkewCheck};
        match self {
            Self::Gmu => &[UpdateSerializable],
            Self::Score | Self::RamDur => &[Serializable],
            Self::Tom | Self::TwoPhase => &[WriteSkewCheck, RepeatableRead, ReadCommitted],
        }
    }
}

impl Rules {
    /// The longest lock timeout. It is also the default, as in Infinispan.
    pub const LONGEST_LOCK_TIMEOUT: Duration = Duration::from_secs(10);

    /// A protocol at its strongest level.
    pub fn of(protocol: Protocol) -> Self {
        let (isolation, multicast) = (protocol.levels()[0], Multicast::default());
        Self { protocol, isolation, multicast, lock_timeout: Self::LONGEST_LOCK_TIMEOUT }
    }

    /// The same at another level, if one is given.
    pub fn at(self, isolation: Option<Isolation>) -> Result<Self, Mismatch> {
        let (protocol, isolation) = (self.protocol, isolation.unwrap_or(self.isolation));
        if protocol.levels().contains(&isolation) {
            Ok(Self { isolation, ..self })
        } else {
            Err(Mismatch { protocol, isolation })
        }
    }

    /// Whether its members are cores and vnodes, which share only the front ends with the other nodes.
    pub fn is_ram_dur(&self) -> bool {
        self.protocol == Protocol::RamDur
    }

    /// How much longer than under the other protocols a commit may take.
    pub fn lock_wait(&self) -> Duration {
        if self.protocol == Protocol::TwoPhase { self.lock_timeout } else { Duration::ZERO }
    }
}

impl Default for Rules {
    fn default() -> Self {
        Self::of(Protocol::Gmu)
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Gmu => "GMU",
            Self::Score => "SCORe",
            Self::Tom => "TOM",
            Self::TwoPhase => "TwoPhase",
            Self::RamDur => "RamDur",
        })
    }
}

/// Names only the settings that the protocol uses.
impl fmt::Display for Rules {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { protocol, isolation, multicast, lock_timeout } = self;
        match protocol {
            Protocol::Tom => write!(f, "{protocol} ({isolation:?}, {multicast:?})"),
            Protocol::TwoPhase => write!(f, "{protocol} ({isolation:?}, lock timeout {lock_timeout:?})"),
            _ => protocol.fmt(f),
        }
    }
}
