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
    HasRoom,
    CanLoseNode,
    // Health.
    Starting,
    NoReadyPod,
    PartitionsLost,
    PartitionsUnavailable,
    MembersNotReady,
    UnderReplicated,
    Hibernated,
    MemoryFull,
    NoRoomToLoseNode,
    SingleCopy,
    // Progress.
    Rebalancing,
    Draining,
    Removing,
    Updating,
    GrowingVolumes,
    StartingCaches,
    Restoring,
    AwaitingCleanup,
    Hibernating,
    // Holds.
    Paused,
    InvalidSpec,
    NameTaken,
    Refused,
    BelowReplicationFactor,
    InsufficientMemory,
    MemoryUnknown,
    AtMaxReplicas,
    RestartLosesData,
    ImageTooOld,
    AwaitsVersion,
    RestoreFailed,
    BadCertificate,
    SecretTaken,
}
