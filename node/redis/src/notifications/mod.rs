//! Keyspace notifications. A node follows the change feed while any of its own clients subscribes to them, and
//! delivers them to those clients only.
//!
//! The feed has writes and not commands, so an event is named for the usual write of the key's type.

mod classes;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use gmu_engine::{Cause, Edit, Error, Filter, Follower, Kind};
use gmu_host::Handle;
use gmu_host::bus::Sort;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

pub use self::classes::{Classes, SETTING};
use crate::scope::Scope;

/// What the names of their channels start with.
const CHANNELS: &[u8] = b"__key";
const LOOK_EVERY: Duration = Duration::from_millis(20);
/// How often it checks that anybody still subscribes, and the pause after a failure.
const CHECK_EVERY: Duration = Duration::from_secs(1);

/// Whether its task runs.
#[derive(Clone, Default)]
pub struct Notifier(Arc<Mutex<bool>>);

impl Notifier {
    /// Call it after new subscriptions. If they are to notifications, it returns once no later change can be missed.
    pub async fn serve(&self, handle: &Handle, names: &[Bytes]) {
        if !names.iter().any(|name| name.starts_with(CHANNELS)) {
            return;
        }
        let mut is_running = self.0.lock().await;
        if !*is_running {
            // The subscription stands even if the cluster has no feed yet.
            let follower = follow_from_now(handle).await.ok();
            tokio::spawn(self.clone().run(handle.clone(), follower));
            *is_running = true;
        }
    }

    async fn run(self, handle: Handle, mut follower: Option<Follower<Handle>>) {
        let mut classes = Classes::default();
        loop {
            if let Err(error) = notify_for_a_while(&handle, &mut follower, &mut classes).await {
                if error == Error::CursorTooOld {
                    tracing::warn!(
                        "some keyspace notifications are lost, since the nodes no longer have those changes"
                    );
                    follower = None;
                }
                sleep(CHECK_EVERY).await;
            }
            let mut is_running = self.0.lock().await;
            *is_running = handle.services().bus.has_subscription(|name| name[1..].starts_with(CHANNELS));
            if !*is_running {
                return;
            }
        }
    }
}

/// It takes its cursor for no key. To wait for those that are unavailable would miss the changes of the others.
async fn follow_from_now(handle: &Handle) -> Result<Follower<Handle>, Error> {
    let cursor = Follower::from_now(handle.clone(), Filter::prefixes([])).await?.cursor();
    Ok(Follower::from_cursor(handle.clone(), Filter::Names, cursor))
}

async fn notify_for_a_while(
    handle: &Handle,
    follower: &mut Option<Follower<Handle>>,
    classes: &mut Classes,
) -> Result<(), Error> {
    let follower = match follower {
        Some(follower) => follower,
        None => follower.insert(follow_from_now(handle).await?),
    };
    let began = Instant::now();
    while began.elapsed() < CHECK_EVERY {
        let steps = follower.next(LOOK_EVERY).await?.steps;
        if !steps.is_empty()
            && let Ok(latest) = Classes::load(handle).await
        {
            *classes = latest;
        }
        steps.iter().flat_map(|step| &step.edits).for_each(|edit| notify(handle, classes, edit));
    }
    Ok(())
}

fn notify(handle: &Handle, classes: &Classes, edit: &Edit) {
    let ((class, event), key) = (event_of(edit), edit.key.as_bytes());
    let database = edit.key.database().unwrap_or_default();
    let deliver = |letter: char, kind: &str, name: &[u8], payload: &[u8]| {
        let channel = [format!("__{kind}@{database}__:").as_bytes(), name].concat();
        for scope in [Scope::COMMON, Scope::of_database(database)] {
            if classes.has(class) && classes.has(letter) {
                handle
                    .services()
                    .bus
                    .deliver_here(&scope.topic(Sort::Channel, &channel), Bytes::copy_from_slice(payload));
            }
        }
    };
    deliver('K', "keyspace", key, event.as_bytes());
    deliver('E', "keyevent", event.as_bytes(), key);
}

/// Its class and its name.
fn event_of(Edit { value, cause, .. }: &Edit) -> (char, &'static str) {
    match (value, cause) {
        (None, Cause::Expiry) => ('x', "expired"),
        (None, _) => ('g', "del"),
        (Some(value), Cause::Deadline) => ('g', if value.deadline.is_some() { "expire" } else { "persist" }),
        (Some(value), _) => match value.kind {
            Kind::String => ('$', "set"),
            Kind::Hash | Kind::PagedHash => ('h', "hset"),
            Kind::List => ('l', "lset"),
            Kind::Set => ('s', "sadd"),
            Kind::SortedSet => ('z', "zadd"),
            Kind::Stream => ('t', "xadd"),
        },
    }
}
