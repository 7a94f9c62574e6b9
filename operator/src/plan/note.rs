//! What the operator has to say about a cluster.

/// The reason and the message of a condition.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    pub reason: Reason,
    pub message: String,
}

impl Note {
    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self { reason, message: message.into() }
    }
}

/// Users see these names, and their scripts match on them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    // All is well.
    Serving,
    Settled,
    NothingHeld,
    // Health.
    Starting,
    NoReadyPod,
    PartitionsLost,
    PartitionsUnavailable,
    MembersNotReady,
    UnderReplicated,
    // Progress.
    Rebalancing,
    Draining,
    Removing,
    Updating,
    GrowingVolumes,
    StartingCaches,
    Restoring,
    AwaitingCleanup,
    // Holds.
    Paused,
    InvalidSpec,
    NameTaken,
    Refused,
    BelowReplicationFactor,
    InsufficientMemory,
    MemoryUnknown,
    RestartLosesData,
    ImageTooOld,
    AwaitsVersion,
    RestoreFailed,
    BadCertificate,
}
