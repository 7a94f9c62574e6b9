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
pub struct Seats {
    taken: Mutex<HashMap<i64, Arc<Seat>>>,
    last_id: AtomicI64,
}

pub struct Seat {
    pub id: i64,
    /// The connection must end after its current command.
    pub leave: CancellationToken,
    idle_since: AtomicI64,
}

impl Seats {
    /// None if all are busy.
    pub fn take(&self, stop: &CancellationToken) -> Option<Arc<Seat>> {
        let (mut taken, now) = (self.taken.lock(), clock::now());
        if taken.len() >= MAX_CONNECTIONS {
            let idlest = taken.values().min_by_key(|seat| seat.idle_since.load(Relaxed))?;
            let idle_since = Time(idlest.idle_since.load(Relaxed)).min(now);
            let id = (now - idle_since >= IDLE_AFTER).then_some(idlest.id)?;
            taken.remove(&id)?.leave.cancel();
        }
        let id = self.last_id.fetch_add(1, Relaxed) + 1;
        let seat = Arc::new(Seat { id, leave: stop.child_token(), idle_since: now.0.into() });
        taken.insert(id, seat.clone());
        Some(seat)
    }

    pub fn give_back(&self, seat: &Seat) {
        self.taken.lock().remove(&seat.id);
    }

    pub fn count(&self) -> usize {
        self.taken.lock().len()
    }
}

impl Seat {
    pub fn set_busy(&self, is_busy: bool) {
        self.idle_since.store(if is_busy { i64::MAX } else { clock::now().0 }, Relaxed);
    }
}
