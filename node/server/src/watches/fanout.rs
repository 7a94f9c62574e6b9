//! A node's *fanout*: one follower of the change feed, which serves all the watches that have caught up.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use gmu_engine::{Cursor, Filter, Follower, Stretch};
use gmu_host::Handle;
use parking_lot::Mutex;
use tokio::sync::broadcast;
use tokio::time::Instant;

/// The pause between two looks at the feed, and so about the delay of an event.
pub const LOOK_EVERY: Duration = Duration::from_millis(20);
/// While nothing changes, cursors are still passed on this often, so that they stay within the retention.
pub const PROGRESS_EVERY: Duration = Duration::from_secs(2);
/// A watch that falls further behind than this must leave.
const KEPT_STRETCHES: usize = 16;

/// A stretch, and the keys that it was fetched for.
type Fetched = (Arc<Filter>, Stretch);

#[derive(Default)]
pub struct Fanout(Mutex<Option<Running>>);

struct Running {
    /// How many watches have each.
    prefixes: BTreeMap<Bytes, usize>,
    /// One has been added since the follower was made.
    has_grown: bool,
    cursor: Cursor,
    stretches: broadcast::Sender<Arc<Fetched>>,
}

/// A watch's place at the fanout. Its stretches have the keys of other watches too.
pub struct Attachment {
    fanout: Arc<Fanout>,
    prefix: Bytes,
    pub stretches: broadcast::Receiver<Arc<Fetched>>,
}

impl Fanout {
    /// None if the fanout is already past the cursor.
    pub fn join(self: &Arc<Self>, handle: &Handle, prefix: &Bytes, cursor: Cursor) -> Option<Attachment> {
        let mut running = self.0.lock();
        let running = running.get_or_insert_with(|| {
            tokio::spawn(self.clone().run(handle.clone()));
            let stretches = broadcast::Sender::new(KEPT_STRETCHES);
            Running { prefixes: BTreeMap::new(), has_grown: true, cursor, stretches }
        });
        cursor.has_reached(running.cursor).then(|| {
            let count = running.prefixes.entry(prefix.clone()).or_default();
            running.has_grown |= *count == 0;
            *count += 1;
            Attachment {
                fanout: self.clone(),
                prefix: prefix.clone(),
                stretches: running.stretches.subscribe(),
            }
        })
    }

    /// It ends with its last watch, or at a failure. Each watch then goes on by itself, and meets its own error.
    async fn run(self: Arc<Self>, handle: Handle) {
        let (mut follower, mut told_at, mut made_at) = (None, Instant::now(), Instant::now());
        loop {
            // Making it anew now and then also drops the prefixes of the watches that have ended.
            if let Some(running) =
                self.0.lock().as_mut().filter(|it| it.has_grown || made_at.elapsed() > PROGRESS_EVERY)
            {
                let filter = Filter::prefixes(running.prefixes.keys().cloned());
                if follower.as_ref().is_none_or(|(old, _): &(Arc<Filter>, _)| **old != filter) {
                    follower = Some((
                        Arc::new(filter.clone()),
                        Follower::from_cursor(handle.clone(), filter, running.cursor),
                    ));
                }
                (running.has_grown, made_at) = (false, Instant::now());
            }
            let Some((filter, mut current)) = follower.take() else { return };
            let (next, mut state) = (current.next(LOOK_EVERY).await, self.0.lock());
            let (Ok(stretch), Some(running)) = (next, state.as_mut().filter(|it| !it.prefixes.is_empty()))
            else {
                *state = None;
                return;
            };
            (running.cursor, follower) = (stretch.cursor, Some((filter.clone(), current)));
            // A watch that has joined meanwhile must learn that its keys were passed over.
            let matters = running.has_grown || !stretch.steps.is_empty() || stretch.leaves_its_epoch();
            if matters || told_at.elapsed() > PROGRESS_EVERY {
                told_at = Instant::now();
                // The last watch may be leaving.
                let _ = running.stretches.send(Arc::new((filter, stretch)));
            }
        }
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        let mut running = self.fanout.0.lock();
        // The fanout that it joined may have ended, and another begun.
        if let Some(running) = running.as_mut().filter(|_| !self.stretches.is_closed())
            && let Some(count) = running.prefixes.get_mut(&self.prefix)
        {
            *count -= 1;
            if *count == 0 {
                running.prefixes.remove(&self.prefix);
            }
        }
    }
}
