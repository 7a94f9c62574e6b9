//! Lets the plain SETs of several connections share one commit.
//!
//! Only keys with the same replicas go together, so that no SET needs a node that it would not need alone. A
//! key that is locked delays its whole batch.

use std::sync::Arc;

use foldhash::HashMap;
use gmu_engine::node::{ClusterId, NodeSet};
use gmu_engine::{Error, Freshness, Host, Key, Retry, Session, Value};
use gmu_host::Handle;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Server;
use super::limits::{BATCH_VALUE_BYTES, BATCH_WRITES};

/// Sessions of two clusters cannot be merged, so they do not go together either.
type BatchKey = (NodeSet, ClusterId);
type Committed = Result<Session, Error>;

/// The batches that are still gathering writes.
#[derive(Default)]
pub struct WriteBatches(Mutex<HashMap<BatchKey, WriteBatch>>);

#[derive(Default)]
struct WriteBatch {
    session: Session,
    writes: Vec<(Key, Value)>,
    waiting: Vec<oneshot::Sender<Committed>>,
}

/// None if the write must go alone.
pub fn join(
    server: &Arc<Server>,
    key: &Key,
    value: &Value,
    session: &Session,
) -> Option<oneshot::Receiver<Committed>> {
    let may_join = value.bytes.len() <= BATCH_VALUE_BYTES && server.handle.trace().is_none();
    let reader = server.handle.reader().filter(|reader| may_join && !reader.is_sealed())?;
    let batch_key = (reader.view().holders(key.partition()), session.cluster());
    let mut batches = server.batches.0.lock();
    let batch = batches.entry(batch_key).or_default();
    match batch.writes.len() {
        0 => drop(tokio::spawn(commit_batch(server.clone(), batch_key))),
        BATCH_WRITES.. => return None,
        _ => {}
    }
    let (sender, committed) = oneshot::channel();
    batch.session.merge(session);
    batch.writes.push((key.clone(), value.clone()));
    batch.waiting.push(sender);
    Some(committed)
}

async fn commit_batch(server: Arc<Server>, batch_key: BatchKey) {
    // It waits for the connections that can run now, and for no others.
    tokio::task::yield_now().await;
    let Some(WriteBatch { session, writes, waiting }) = server.batches.0.lock().remove(&batch_key) else {
        return;
    };
    let committed = commit(&server.handle, writes, &session).await;
    waiting.into_iter().for_each(|sender| drop(sender.send(committed.clone())));
}

/// One try.
pub async fn commit(handle: &Handle, writes: Vec<(Key, Value)>, session: &Session) -> Committed {
    let mut tx = Retry::new(handle, Freshness::Fresh).begin(session).await?;
    writes.into_iter().try_for_each(|(key, value)| tx.put(key, value))?;
    tx.commit(None).await.map(|_| tx.session())
}
