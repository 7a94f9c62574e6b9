//! How many threads a node gives to each kind of work.
//!
//! Besides requests, it has links, the disk's writer and the kernel's share of the network to run. With more busy
//! threads than processors, they spend their time waking each other and waiting for a lock whose holder was put aside.

use std::path::Path;

/// For clients' requests: all processors but one, unless `TOKIO_WORKER_THREADS` gives a number. A core of RAM-DUR gets
/// them all, since it has no other threads for its peers.
pub fn for_requests(intent: &Path) -> usize {
    let is_core = gmu_cluster::intent::read(intent).is_ok_and(|intent| intent.rules.is_ram_dur());
    let chosen = std::env::var("TOKIO_WORKER_THREADS").ok().and_then(|threads| threads.parse().ok());
    chosen.unwrap_or(processors() - usize::from(!is_core)).max(1)
}

/// For the links between nodes: half of the processors.
pub(crate) fn for_links() -> usize {
    processors().div_ceil(2)
}

fn processors() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
