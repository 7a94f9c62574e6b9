//! Carries the links of the [bus](gmu_host::bus): one two-way gRPC stream each, on a connection of its own.
//!
//! A *hub* is a storage node or a core, and a *leaf* is a cache member or a vnode. Of two hubs, the one with the
//! higher ordinal calls. A leaf calls any hub, its *parent*, and another when that link ends.

mod calling;
mod serving;
mod survey;
mod upkeep;

use std::sync::Arc;

use futures::{Stream, StreamExt, stream};
use gmu_engine::Host;
use gmu_host::Handle;
use gmu_host::bus::{Bus, Link};
use gmu_proto::peer::Notes;
use tonic::{Status, Streaming};

pub use self::serving::{Service, service};
pub use self::survey::{rates_of_others, top};

/// Enough for a full frame and the largest message.
const MAX_FRAME_BYTES: usize = 16 << 20;

/// Keeps a storage node or a core linked. `called_from` gives the address that a peer last called from, by its ordinal.
pub fn start_hub(handle: &Handle, called_from: impl Fn(usize) -> Option<String> + Clone + Send + 'static) {
    let me = handle.with_intent(|intent| crate::intent::ordinal(intent, &handle.services().name));
    for ordinal in 0..me.map_or(0, |me| me.index()) {
        tokio::spawn(calling::call_hub(handle.clone(), ordinal, called_from.clone()));
    }
    tokio::spawn(upkeep::run(handle.clone(), upkeep::lacks_hub));
}

/// Keeps a cache member or a vnode linked. `endpoints` are peer addresses of hubs.
pub fn start_leaf(handle: &Handle, endpoints: Vec<String>) {
    tokio::spawn(calling::call_parent(handle.clone(), endpoints));
    tokio::spawn(upkeep::run(handle.clone(), upkeep::lacks_parent));
}

fn cluster_id(handle: &Handle) -> Option<u64> {
    Some(handle.reader()?.view().cluster.0)
}

/// Each frame takes what was queued while the one before was on its way.
fn frames(link: Arc<Link>) -> impl Stream<Item = Notes> {
    let ended = link.ended.clone().cancelled_owned();
    let next =
        |link: Arc<Link>| async { Some((Notes { greeting: None, notes: link.next_frame().await }, link)) };
    stream::unfold(link, next).take_until(ended)
}

/// Hands a link's notes to the bus until the link ends.
async fn receive(bus: &Bus, link: &Arc<Link>, mut arriving: Streaming<Notes>) -> Result<(), Status> {
    while let Some(frame) = link.ended.run_until_cancelled(arriving.message()).await.unwrap_or(Ok(None))? {
        for note in frame.notes {
            bus.receive(link, note);
            tokio::task::coop::consume_budget().await;
        }
    }
    Ok(())
}
