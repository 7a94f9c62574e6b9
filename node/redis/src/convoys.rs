//! Lets the plain SETs of several connections share one commit.
//!
//! Only keys with the same replicas go together, so that no SET needs a node that it would not need alone. A
//! key that is locked delays its whole convoy.

use std::sync::Arc;

use foldhash::HashMap;
use gmu_engine::node::{ClusterId, NodeSet};
use gmu_engine::{Error, Freshness, Host, Key, Retry, Session, Value};
use gmu_host::Handle;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Server;
use super::limits::{CONVOY_VALUE_BYTES, CONVOY_WRITES};

/// Sessions of two clusters cannot be merged, so they do not go together either.
type Destination = (NodeSet, ClusterId);
type Arrival = Result<Session, Error>;

/// Those that are yet to leave.
#[derive(Default)]
pub struct Convoys(Mutex<HashMap<Destination, Convoy>>);

#[derive(Default)]
struct Convoy {
    session: Session,
    writes: Vec<(Key, Value)>,
    waiting: Vec<oneshot::Sender<Arrival>>,
}

/// None if the write must go alone.
pub fn join(
    server: &Arc<Server>,
    key: &Key,
    value: &Value,
    session: &Session,
) -> Option<oneshot::Receiver<Arrival>> {
    let may_join = value.bytes.len() <= CONVOY_VALUE_BYTES && server.handle.trace().is_none();
    let reader = server.handle.reader().filter(|reader| may_join && !reader.is_sealed())?;
    let destination = (reader.view().holders(key.partition()), session.cluster());
    let mut convoys = server.convoys.0.lock();
    let convoy = convoys.entry(destination).or_default();
    match convoy.writes.len() {
        0 => drop(tokio::spawn(leave(server.clone(), destination))),
        CONVOY_WRITES.. => return None,
        _ => {}
    }
    let (sender, arrival) = oneshot::channel();
    convoy.session.merge(session);
    convoy.writes.push((key.clone(), value.clone()));
    convoy.waiting.push(sender);
    Some(arrival)
}

async fn leave(server: Arc<Server>, destination: Destination) {
    // It waits for the connections that can run now, and for no others.
    tokio::task::yield_now().await;
    let Some(Convoy { session, writes, waiting }) = server.convoys.0.lock().remove(&destination) else {
        return;
    };
    let arrival = commit(&server.handle, writes, &session).await;
    waiting.into_iter().for_each(|sender| drop(sender.send(arrival.clone())));
}

/// One try.
pub async fn commit(handle: &Handle, writes: Vec<(Key, Value)>, session: &Session) -> Arrival {
    let mut tx = Retry::new(handle, Freshness::Fresh).begin(session).await?;
    writes.into_iter().try_for_each(|(key, value)| tx.put(key, value))?;
    tx.commit(None).await.map(|_| tx.session())
}
