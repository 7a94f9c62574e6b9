//! One end of a link: the notes that wait to leave, and the probes that wait for their answers.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use gmu_proto::peer::note::Content;
use gmu_proto::peer::{Note, Probe};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

/// Publishers wait while this much has not been confirmed.
const WINDOW_BYTES: usize = 4 << 20;
/// A link ends when this much waits to leave.
const QUEUE_BYTES: usize = 64 << 20;
/// A frame takes no further note once it is this large.
const FRAME_BYTES: usize = 256 << 10;
/// What a note counts for, besides its name and its payload.
const NOTE_BYTES: usize = 128;
const FIRST_PROBE: u64 = 0;

/// Who is at the other end of a link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Peer {
    /// Another hub, by its name.
    Hub(String),
    /// A leaf of this hub.
    Leaf,
    /// The hub of this leaf.
    Parent,
}

/// A link, until it has ended.
pub struct Link {
    pub(super) id: u64,
    /// Who is at its other end.
    pub peer: Peer,
    /// Either end may cancel it. Whoever carries the link then closes it.
    pub ended: CancellationToken,
    state: Mutex<State>,
    filled: Notify,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Content>,
    /// These three count from the link's start.
    queued_bytes: usize,
    taken_bytes: usize,
    confirmed_bytes: usize,
    next_probe: u64,
    /// Those with no answer yet: what had been queued before each, and who waits for it.
    probes: BTreeMap<u64, (usize, oneshot::Sender<()>)>,
    /// One of them whose time is up.
    late_probe: Option<u64>,
    is_greeted: bool,
}

/// What the answer to a probe has shown.
pub(super) enum Confirmation {
    /// Each end now knows the other's interests.
    First,
    InTime,
    /// The peer is back, and listeners have not waited for it meanwhile.
    Late,
}

impl Link {
    pub(super) fn new(id: u64, peer: Peer) -> Self {
        Self { id, peer, ended: CancellationToken::new(), state: Mutex::default(), filled: Notify::new() }
    }

    pub(super) fn send(&self, content: Content) {
        self.queue(&mut self.state.lock(), content);
    }

    fn queue(&self, state: &mut State, content: Content) {
        if state.queued_bytes - state.taken_bytes > QUEUE_BYTES {
            self.ended.cancel();
        } else if !self.ended.is_cancelled() {
            state.queued_bytes += weight(&content);
            state.queue.push_back(content);
            self.filled.notify_one();
        }
    }

    /// Waits for notes to send, and takes one frame's worth.
    pub async fn next_frame(&self) -> Vec<Note> {
        loop {
            let notes = self.take_frame();
            if !notes.is_empty() {
                return notes;
            }
            self.filled.notified().await;
        }
    }

    fn take_frame(&self) -> Vec<Note> {
        let mut state = self.state.lock();
        let (mut notes, full_at) = (Vec::new(), state.taken_bytes + FRAME_BYTES);
        while state.taken_bytes < full_at
            && let Some(content) = state.queue.pop_front()
        {
            state.taken_bytes += weight(&content);
            notes.push(Note { content: Some(content) });
        }
        notes
    }

    /// Sends a probe at once, and gives the wait for its answer. None if the peer is already late with another.
    pub(super) fn probe(self: &Arc<Self>, patience: Duration) -> Option<impl Future<Output = ()> + use<>> {
        self.ask(patience, false)
    }

    /// The same for a probe that goes no further than the peer, and so confirms no note.
    pub(super) fn ping(self: &Arc<Self>, patience: Duration) -> Option<impl Future<Output = ()> + use<>> {
        self.ask(patience, true)
    }

    fn ask(self: &Arc<Self>, patience: Duration, is_ping: bool) -> Option<impl Future<Output = ()> + use<>> {
        let mut state = Some(self.state.lock()).filter(|state| state.late_probe.is_none())?;
        let (id, (sender, answer)) = (state.next_probe, oneshot::channel());
        let covered_bytes = if is_ping { 0 } else { state.queued_bytes };
        state.next_probe += 1;
        state.probes.insert(id, (covered_bytes, sender));
        let patience_millis = patience.as_millis() as u32;
        self.queue(&mut state, Content::Probe(Probe { id, patience_millis, is_ping }));
        let link = self.clone();
        Some(async move {
            let _ = link.ended.run_until_cancelled(timeout(patience, answer)).await;
            let mut state = link.state.lock();
            if state.probes.contains_key(&id) {
                state.late_probe.get_or_insert(id);
            }
        })
    }

    pub(super) fn note_confirmed(&self, id: u64) -> Confirmation {
        let mut state = self.state.lock();
        if let Some((queued_bytes, waiting)) = state.probes.remove(&id) {
            state.confirmed_bytes = state.confirmed_bytes.max(queued_bytes);
            let _ = waiting.send(());
        }
        state.is_greeted |= id == FIRST_PROBE;
        match state.late_probe.take_if(|late| *late == id) {
            Some(_) => Confirmation::Late,
            None if id == FIRST_PROBE => Confirmation::First,
            None => Confirmation::InTime,
        }
    }

    /// Whether each end has heard the interests that the other had at the start.
    pub fn is_greeted(&self) -> bool {
        self.state.lock().is_greeted
    }

    pub(super) fn is_lagging(&self) -> bool {
        self.state.lock().late_probe.is_some()
    }

    pub(super) fn is_crowded(&self) -> bool {
        let state = self.state.lock();
        state.queued_bytes - state.confirmed_bytes > WINDOW_BYTES
    }
}

fn weight(content: &Content) -> usize {
    NOTE_BYTES
        + match content {
            Content::Interest(interest) => interest.name.len(),
            Content::Published(message) => message.channel.len() + message.payload.len(),
            Content::Changed(changed) => changed.key.len(),
            Content::Written(written) => written.keys.iter().map(|key| size_of_val(key) + key.len()).sum(),
            Content::Probe(_) | Content::Confirmed(_) | Content::Gap(_) => 0,
        }
}
