//! The bounds and periods that users meet, or that several modules share.

use std::time::Duration;

/// The longest key.
pub const MAX_KEY_BYTES: usize = 4 << 10;
/// The longest value.
pub const MAX_VALUE_BYTES: usize = 8 << 20;
/// The most that one transaction may read, and the most that it may write. Scans are exempt.
pub const MAX_TRANSACTION_BYTES: usize = 16 << 20;
/// The most keys that one transaction may read, and the most that it may write. Scans are exempt.
pub const MAX_TRANSACTION_KEYS: usize = 10_000;
/// The same for a transaction of Redis commands, whose users are used to no limit at all.
pub const MAX_BULK_KEYS: usize = 150_000;
/// The longest time from a transaction's start to its commit. Scans are exempt.
pub const MAX_TRANSACTION_AGE: Duration = Duration::from_secs(30);
/// The longest name in a transaction id.
pub(crate) const MAX_ID_BYTES: usize = 128;
/// How long the outcome of a transaction with an id can be looked up.
pub const RECEIPT_RETENTION: Duration = Duration::from_secs(600);
/// How long a commit stays in the change feed, if there is room.
pub const FEED_RETENTION: Duration = Duration::from_secs(300);
/// How long a request waits for a view, a replica or a lock. It covers a failover.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(4);

/// How long after it began a commit is reported as unknown.
pub(crate) const OUTCOME_TIMEOUT: Duration = Duration::from_millis(4800);
/// How long an overwritten version stays. It outlasts the oldest snapshot of the oldest transaction.
pub(crate) const VERSION_RETENTION: Duration = Duration::from_secs(45);
/// The most reads that a node awaits from others, and the most commits that it coordinates.
pub const MAX_IN_FLIGHT: usize = 16_384;
/// The most bytes in the commits that one node coordinates at a time.
pub(crate) const MAX_IN_FLIGHT_BYTES: usize = 4 * MAX_TRANSACTION_BYTES;
/// A transaction that reads or writes more than this is *large*. Those take turns, and leave room for the small ones.
pub const LARGE_BYTES: usize = 256 << 10;
/// A write of one key may share a commit with those of other keys if it is no larger than this.
pub const SIMPLE_BYTES: usize = 4 << 10;
/// The most changed keys that a replica remembers for its peers. A peer that is further behind sees a gap.
pub(crate) const MAX_CHANGE_LOG_BYTES: usize = 4 << 20;
/// The size past which a page of a scan or of a transfer ends.
pub(crate) const PAGE_BYTES: usize = 256 << 10;
/// The most keys that one page of a scan or of a transfer covers.
pub const PAGE_KEYS: usize = 2048;
/// The most results that a receipt keeps for a repeated request.
pub(crate) const MAX_RECEIPT_BYTES: usize = 64 << 10;

/// The most subscribers that one node serves.
pub const MAX_SUBSCRIBERS: usize = 4096;

/// A barrier or a failover is over within this time, so neither makes a node unready.
pub const UNREADY_AFTER: Duration = Duration::from_secs(5);
/// The longest time between heartbeats. A cluster that fails over sooner than usual has a shorter one: see `Pace`.
pub(crate) const HEARTBEAT: Duration = Duration::from_millis(200);
/// The longest that a peer's answer to a heartbeat lets a node serve.
pub(crate) const LEASE: Duration = Duration::from_millis(1500);
/// The silence after which a node forgets a subscriber.
pub(crate) const FORGET_SUBSCRIBER_AFTER: Duration = Duration::from_millis(2000);
/// The first wait before a message is sent again.
pub(crate) const RESEND_AFTER: Duration = Duration::from_millis(250);
/// How long a write that nobody waits for may stay unsynced.
pub(crate) const LAZY_SYNC_AFTER: Duration = Duration::from_millis(40);
/// A node whose disk takes longer than this falls silent, so that the others go on without it.
pub(crate) const DISK_HUNG_AFTER: Duration = Duration::from_secs(10);
/// How fast one node copies partitions from the others.
pub(crate) const TRANSFER_BYTES_PER_SECOND: u64 = 32 << 20;
/// The most old versions that one tick collects, and the most keys that it purges.
pub(crate) const CLEANUP_PER_TICK: usize = 4096;

const _: () = {
    // A commit is given up, and the abort has time to arrive, before its outcome is called unknown.
    assert!(REQUEST_TIMEOUT.as_millis() < OUTCOME_TIMEOUT.as_millis());
    assert!(MAX_TRANSACTION_AGE.as_millis() < VERSION_RETENTION.as_millis());
    assert!(MAX_VALUE_BYTES + MAX_KEY_BYTES <= MAX_TRANSACTION_BYTES);
};
