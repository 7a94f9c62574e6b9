//! The bound on connections. When it is reached, the one that has been idle for longest makes room.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use foldhash::HashMap;
use gmu_engine::node::Time;
use gmu_host::listen::MAX_CONNECTIONS;
use gmu_runtime::clock;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

const IDLE_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct ConnectionSlots {
    taken: Mutex<HashMap<i64, Arc<Slot>>>,
    last_id: AtomicI64,
}

pub struct Slot {
    pub id: i64,
    /// The connection must end after its current command.
    pub leave: CancellationToken,
    idle_since: AtomicI64,
}

impl ConnectionSlots {
    /// None if all are busy.
    pub fn take(&self, stop: &CancellationToken) -> Option<Arc<Slot>> {
        let (mut taken, now) = (self.taken.lock(), clock::now());
        if taken.len() >= MAX_CONNECTIONS {
            let idlest = taken.values().min_by_key(|slot| slot.idle_since.load(Relaxed))?;
            let idle_since = Time(idlest.idle_since.load(Relaxed)).min(now);
            let id = (now - idle_since >= IDLE_AFTER).then_some(idlest.id)?;
            taken.remove(&id)?.leave.cancel();
        }
        let id = self.last_id.fetch_add(1, Relaxed) + 1;
        let slot = Arc::new(Slot { id, leave: stop.child_token(), idle_since: now.0.into() });
        taken.insert(id, slot.clone());
        Some(slot)
    }

    pub fn give_back(&self, slot: &Slot) {
        self.taken.lock().remove(&slot.id);
    }

    pub fn count(&self) -> usize {
        self.taken.lock().len()
    }
}

impl Slot {
    pub fn set_busy(&self, is_busy: bool) {
        self.idle_since.store(if is_busy { i64::MAX } else { clock::now().0 }, Relaxed);
    }
}
