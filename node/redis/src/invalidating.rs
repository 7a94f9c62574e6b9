//! Tells a client which keys to drop from its cache.
//!
//! **The rule:** an invalidation never overtakes the reply of a read that it concerns. Say a client reads `k`, and `k`
//! changes before the reply is written. A client that heard of the change first would then keep the old value for ever.
//! So only the connection's own task takes from its tracker's queue, and never during a command.

use std::future::pending;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use gmu_host::bus::{Stale, StaleQueue, Tracker};

use super::Server;
use super::db::Client;
use super::reply::{Reply, RespVersion};
use super::slots::Slot;
use super::subscribed::{Subscriptions, write_push};

/// RESP2 has no pushes, so a subscribed connection gets invalidations as messages of this channel.
const CHANNEL: &str = "__redis__:invalidate";
/// Invalidations are copied into the output only so many bytes at a time. The rest stay in their bounded queue.
const OUTPUT_BYTES: usize = 64 << 10;
/// An invalidation takes no further key once it is this large.
const INVALIDATION_BYTES: usize = 16 << 10;

/// The parts of a connection that this takes.
pub struct Invalidating<'a> {
    pub server: &'a Server,
    pub slot: &'a Slot,
    pub client: &'a mut Client,
    pub subscriptions: &'a Subscriptions,
}

/// What a connection waits for, so as to call [`Invalidating::between_commands`].
pub struct News {
    tracker: Option<Arc<Tracker>>,
    wants_redirected: bool,
}

impl Invalidating<'_> {
    /// After commands whose replies begin at that place in the output. If none of them is a read that the client may
    /// keep, the invalidations go first, so that it has dropped its own writes by the time that it sees them succeed.
    pub fn around_replies(self, replies_at: usize, output: &mut BytesMut) {
        let Some(tracking) = &mut self.client.tracking else { return };
        let (has_read, tracker) = (std::mem::take(&mut tracking.has_read), tracking.tracker.clone());
        if tracking.settings.redirect.is_none() && !tracker.queue().is_empty() {
            let later = output.split_off(if has_read { output.len() } else { replies_at });
            self.write(tracker.queue(), false, output.len() + OUTPUT_BYTES, output);
            // The client's own writes may be among the keys that are left.
            if !tracker.queue().is_empty() {
                self.write_one(Stale::Everything, false, output);
            }
            output.unsplit(later);
        }
    }

    pub fn between_commands(mut self, output: &mut BytesMut) {
        let up_to = if self.subscriptions.is_within_message() { 0 } else { OUTPUT_BYTES };
        if let Some(tracking) = &self.client.tracking {
            match tracking.settings.redirect {
                Some(id) => self.redirect(id, up_to, output),
                None => self.write(tracking.tracker.queue(), false, up_to, output),
            }
        }
        self.write(&self.slot.redirected, !self.subscriptions.is_empty(), up_to, output);
    }

    fn redirect(&mut self, id: i64, up_to: usize, output: &mut BytesMut) {
        let Some(tracking) = self.client.tracking.as_mut().filter(|it| !it.tracker.queue().is_empty()) else {
            return;
        };
        if let Some(target) = self.server.slots.find(id) {
            let profile = target.profile.lock();
            let can_hear = can_hear(profile.resp_version, profile.is_subscribed());
            drop(profile);
            take_all(tracking.tracker.queue()).filter(|_| can_hear).for_each(|it| target.redirected.push(it));
            return;
        }
        tracking.settings.is_redirect_broken = true;
        self.slot.profile.lock().tracking = Some(tracking.settings);
        if output.len() < up_to
            && take_all(tracking.tracker.queue()).count() > 0
            && self.client.resp_version == RespVersion::Resp3
        {
            let notice = Reply::Array(vec!["tracking-redir-broken".into(), id.into()]);
            write_push(&notice, RespVersion::Resp3, output);
        }
    }

    fn write(&self, queue: &StaleQueue, may_use_channel: bool, up_to: usize, output: &mut BytesMut) {
        while output.len() < up_to
            && let Some(stale) = queue.take(INVALIDATION_BYTES)
        {
            self.write_one(stale, may_use_channel, output);
        }
    }

    /// As in Redis, what RESP2 cannot carry is thrown away.
    fn write_one(&self, stale: Stale, may_use_channel: bool, output: &mut BytesMut) {
        let mut parts: Vec<Reply> = match self.client.resp_version {
            RespVersion::Resp3 => vec!["invalidate".into()],
            RespVersion::Resp2 if may_use_channel => vec!["message".into(), CHANNEL.into()],
            RespVersion::Resp2 => return,
        };
        let metrics = &self.server.handle.services().metrics;
        parts.push(match stale {
            Stale::Keys(keys) => {
                metrics.tracking_invalidations.inc_by(keys.len() as u64);
                keys.iter().map(|key| Bytes::copy_from_slice(key.as_bytes())).collect()
            }
            Stale::Everything => {
                metrics.tracking_flushes.inc();
                Reply::Nil
            }
        });
        write_push(&Reply::Array(parts), self.client.resp_version, output);
    }
}

impl News {
    /// A connection that redirects passes invalidations on even while its own output is stuck.
    pub fn new(client: &Client, subscriptions: &Subscriptions, wants_output: bool) -> Self {
        let tracking = client.tracking.as_ref().filter(|tracking| {
            wants_output || tracking.settings.redirect.is_some() && !tracking.settings.is_redirect_broken
        });
        Self {
            tracker: tracking.map(|tracking| tracking.tracker.clone()),
            wants_redirected: wants_output && can_hear(client.resp_version, !subscriptions.is_empty()),
        }
    }

    pub async fn arrival(&self, slot: &Slot) {
        tokio::select! {
            biased;
            () = filled(self.tracker.as_deref().map(Tracker::queue)) => {}
            () = filled(self.wants_redirected.then_some(&slot.redirected)) => {}
        }
    }
}

/// Whether everything is stale, and then all the keys.
fn take_all(queue: &StaleQueue) -> impl Iterator<Item = Stale> {
    (0..2).map_while(|_| queue.take(usize::MAX))
}

/// Whether a connection can take the invalidations of another.
fn can_hear(resp_version: RespVersion, is_subscribed: bool) -> bool {
    resp_version == RespVersion::Resp3 || is_subscribed
}

async fn filled(queue: Option<&StaleQueue>) {
    match queue {
        Some(queue) => queue.filled().await,
        None => pending().await,
    }
}
