//! What a node does for caches that hold no partition. It keeps nothing for one but a link and its read leases.

use super::Node;
use crate::Error;
use crate::ids::{Party, SubscriberId};
use crate::io::{Caller, Task};
use crate::limits::{FORGET_SUBSCRIBER_AFTER, MAX_SUBSCRIBERS};
use crate::message::{Answer, Envelope, Message, ReadReply, Series};

impl Node {
    pub(super) fn on_subscriber(
        &mut self,
        id: SubscriberId,
        Envelope { cluster, epoch, run, message, .. }: Envelope,
        early: Option<Answer>,
    ) {
        let (party, out) = (Party::Subscriber(id), &mut self.cx.out);
        let is_ping = matches!(message, Message::Ping { .. });
        if is_ping && (self.subscribers.len() < MAX_SUBSCRIBERS || self.subscribers.contains_key(&id)) {
            self.subscribers.insert(id, out.now);
        }
        let is_behind = cluster != out.cluster || epoch < out.epoch;
        let open = self.open.as_mut().filter(|_| self.subscribers.contains_key(&id));
        match (message, open) {
            (Message::Confirm(confirmation), _) if cluster == out.cluster => {
                self.on_confirmation(run, confirmation)
            }
            (Message::Ping { .. }, Some(_)) if is_behind => self.welcome(id),
            (Message::Ping { sent_at, has_hits }, Some(open)) if epoch == out.epoch => {
                open.state.on_ping(id, run, (out.now, sent_at), has_hits);
                let (cache, progress) =
                    (self.cx.settings.cache.into(), open.state.progress(out.now, sent_at));
                out.send(party, Message::Pong { cache, coordinates: !self.retiring, progress });
            }
            (Message::Forward { id: number, commit }, Some(open))
                if !is_behind && epoch == out.epoch && !self.retiring =>
            {
                open.state.on_task(Caller::Subscriber(id, number), Task::Commit(commit), out);
            }
            (Message::Forward { id: number, .. }, _) => {
                out.respond(Caller::Subscriber(id, number), Error::ViewChanged.into());
            }
            (Message::Used(hashes), Some(open)) => open.state.reader.on_used(&hashes, out.now),
            // It gets the next view as soon as that opens, which ends its reads.
            _ if is_behind => {}
            (Message::Read { id, read }, Some(open)) if epoch == out.epoch => {
                open.state.on_read((party, id), read, early, &mut self.cx);
            }
            (Message::Release { age, keys }, Some(open)) if epoch == out.epoch => {
                open.state.on_release(age, &keys, &mut self.cx);
            }
            (Message::Read { id, .. }, _) if self.barrier.is_some() => {
                let reply = ReadReply { id, answer: Err(Error::ViewChanged), series: Series::NONE };
                out.send(party, Message::ReadReply(reply));
            }
            _ => {}
        }
    }

    pub(super) fn welcome_subscribers(&mut self) {
        self.subscribers.clone().into_keys().for_each(|id| self.welcome(id));
    }

    pub(super) fn forget_silent_subscribers(&mut self) {
        let now = self.cx.out.now;
        for (id, _) in
            self.subscribers.extract_if(.., |_, heard_at| now - *heard_at >= FORGET_SUBSCRIBER_AFTER)
        {
            self.open.iter_mut().for_each(|open| open.state.forget(id));
        }
    }

    /// The view must be open, since a subscriber takes it to mean that all earlier commits are settled.
    fn welcome(&mut self, id: SubscriberId) {
        let Some(open) = &self.open else { return };
        let (view, cache) = (open.state.reader.view.clone(), self.cx.settings.cache);
        self.cx.out.send(Party::Subscriber(id), Message::Welcome { view, cache: Box::new(cache) });
    }
}
