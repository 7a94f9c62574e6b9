//! Watches, for gRPC and HTTP.
//!
//! **The rule:** all that a watch needs is its cursor. It catches up with a follower of its own, and then joins the
//! node's [`Fanout`]. If its client stops reading, it lets go of both and waits. So a slow client costs one event, and
//! goes on from its cursor for as long as the nodes' journals reach back that far.

mod fanout;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use gmu_collections::form::type_of;
use gmu_engine::limits::MAX_KEY_BYTES;
use gmu_engine::{Cause, Cursor, Database, Edit, Error, Filter, Follower, Key, Stored, Stretch};
use gmu_host::Handle;
use gmu_proto::v1::watch_response::Change;
use gmu_proto::v1::watch_response::change::Op;
use gmu_proto::v1::{self, WatchRequest};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use self::fanout::{Attachment, Fanout, LOOK_EVERY, PROGRESS_EVERY};
use crate::front::wire;

const MOST_WATCHES: usize = 4096;
/// Each watch that catches up holds a page from every node.
const MOST_CATCHING_UP: usize = 16;
/// How long a client may take for one stretch before the watch lets go of the rest.
const HAND_OVER_WITHIN: Duration = Duration::from_secs(1);

/// All the watches of one node.
#[derive(Clone)]
pub(crate) struct Watches {
    handle: Handle,
    fanout: Arc<Fanout>,
    places: Arc<Semaphore>,
    /// New watches have turns of their own, so that they never queue behind slow ones.
    beginning: Arc<Semaphore>,
    catching_up: Arc<Semaphore>,
    stop: CancellationToken,
}

/// The changes of one or more whole commits, and the cursor after them.
pub(crate) struct Event {
    pub changes: Vec<Change>,
    pub cursor: Cursor,
}

/// Its last item is the failure that ended it. Dropping it ends the watch.
pub(crate) type Events = mpsc::Receiver<Result<Event, Error>>;

struct Watch {
    watches: Watches,
    database: Database,
    prefix: Bytes,
    is_exact: bool,
    /// The next step empties its database.
    is_flushed: bool,
    /// It stands after all that the client has been sent.
    cursor: Cursor,
    /// None until the cursor has proved usable.
    told_at: Option<Instant>,
    events: mpsc::Sender<Result<Event, Error>>,
}

impl Watches {
    /// They end at `stop`.
    pub fn new(handle: &Handle, stop: &CancellationToken) -> Self {
        let [places, beginning, catching_up] =
            [MOST_WATCHES, MOST_CATCHING_UP, MOST_CATCHING_UP].map(|most| Arc::new(Semaphore::new(most)));
        Self {
            handle: handle.clone(),
            fanout: Arc::default(),
            places,
            beginning,
            catching_up,
            stop: stop.clone(),
        }
    }

    /// Gives the cursor where the watch starts, once that has proved usable.
    pub async fn begin(
        &self,
        database: Database,
        WatchRequest { prefix, exact, from }: WatchRequest,
    ) -> Result<(Event, Events), Error> {
        if exact || prefix.len() > MAX_KEY_BYTES {
            Key::new(&prefix)?;
        }
        let place = self.places.clone().try_acquire_owned().map_err(|_| Error::Overloaded)?;
        let prefix = Bytes::from(prefix);
        let cursor = match &from[..] {
            "" => Follower::from_now(self.handle.clone(), Filter::prefixes([prefix.clone()])).await?.cursor(),
            from => from.parse()?,
        };
        let ((events, mut received), watches) = (mpsc::channel(1), self.clone());
        let mut watch = Watch {
            watches,
            database,
            prefix,
            is_exact: exact,
            is_flushed: false,
            cursor,
            told_at: None,
            events,
        };
        tokio::spawn(async move {
            let (events, stop) = (watch.events.clone(), watch.watches.stop.clone());
            let failure = tokio::select! {
                failure = watch.run() => failure,
                () = stop.cancelled() => Error::NotServing,
                () = events.closed() => return,
            };
            drop((events.send(Err(failure)).await, place));
        });
        Ok((received.recv().await.ok_or(Error::NotServing)??, received))
    }
}

impl Watch {
    async fn run(&mut self) -> Error {
        let mut last = None;
        loop {
            // While it catches up, its last attachment keeps its prefix in the fanout's filter. A wait ends that.
            if self.events.capacity() == 0 {
                last = None;
                drop(self.events.reserve().await);
            }
            match self.catch_up().await {
                Ok(attachment) => drop(std::mem::replace(&mut last, attachment)),
                Err(failure) => return failure,
            }
            if let Some(attachment) = &mut last {
                self.listen(attachment).await;
            }
        }
    }

    /// None if the client is slow, or if other watches should have their turn.
    async fn catch_up(&mut self) -> Result<Option<Attachment>, Error> {
        let Watches { handle, fanout, beginning, catching_up, .. } = self.watches.clone();
        let turns = if self.told_at.is_none() { beginning } else { catching_up };
        let (_turn, began) = (turns.acquire().await, Instant::now());
        let mut follower =
            Follower::from_cursor(handle.clone(), Filter::prefixes([self.prefix.clone()]), self.cursor);
        let first = self.cursor;
        while self.cursor == first || began.elapsed() < HAND_OVER_WITHIN {
            let stretch = follower.next(LOOK_EVERY / 4).await?;
            if self.hand_over(&stretch).await.is_none() {
                return if self.is_flushed { Err(Error::CursorTooOld) } else { Ok(None) };
            }
            if stretch.current_at.is_some()
                && let Some(attachment) = fanout.join(&handle, &self.prefix, self.cursor)
            {
                return Ok(Some(attachment));
            }
        }
        Ok(None)
    }

    async fn listen(&mut self, attachment: &mut Attachment) {
        while let Ok(fetched) = attachment.stretches.recv().await {
            let (filter, stretch) = &*fetched;
            if self.cursor.has_reached(stretch.cursor) && self.cursor != stretch.cursor {
                continue;
            }
            // At the end of an epoch, only a follower that starts at this very cursor can tell what is new to it.
            let is_ahead = !stretch.start.has_reached(self.cursor) && self.cursor != stretch.cursor;
            let lacks_keys = !filter.includes(&self.prefix) && self.cursor != stretch.cursor;
            if is_ahead && stretch.leaves_its_epoch() || lacks_keys || self.hand_over(stretch).await.is_none()
            {
                return;
            }
        }
    }

    /// None if the client has not taken all of it in time, or if its database was flushed.
    async fn hand_over(&mut self, stretch: &Stretch) -> Option<()> {
        let deadline = Instant::now() + HAND_OVER_WITHIN;
        if self.told_at.is_none() {
            self.tell(Vec::new(), self.cursor, deadline).await?;
        }
        for step in &stretch.steps {
            // A flush names no key, so the client must list them again.
            self.is_flushed = step.flushed.contains(self.database) && !self.cursor.has_reached(step.cursor);
            (!self.is_flushed).then_some(())?;
            let edits = step.edits.iter().filter(|edit| self.wants(&edit.key));
            let changes = Vec::from_iter(edits.map(change));
            if !changes.is_empty() && !self.cursor.has_reached(step.cursor) {
                self.tell(changes, step.cursor, deadline).await?;
            }
        }
        self.cursor = stretch.cursor;
        if self.told_at.is_some_and(|at| at.elapsed() >= PROGRESS_EVERY / 2) {
            self.tell(Vec::new(), self.cursor, deadline).await?;
        }
        Some(())
    }

    async fn tell(&mut self, changes: Vec<Change>, cursor: Cursor, deadline: Instant) -> Option<()> {
        timeout_at(deadline, self.events.send(Ok(Event { changes, cursor }))).await.ok()?.ok()?;
        (self.cursor, self.told_at) = (cursor, Some(Instant::now()));
        Some(())
    }

    fn wants(&self, key: &Key) -> bool {
        let name = key.as_bytes();
        key.database() == Some(self.database)
            && if self.is_exact { name == self.prefix } else { name.starts_with(&self.prefix) }
    }
}

fn change(Edit { key, value, version, cause }: &Edit) -> Change {
    let (key, bare) = (key.as_bytes().into(), v1::Stored { version: version.0, ..v1::Stored::default() });
    let (op, stored) = match value {
        None if *cause == Cause::Expiry => (Op::Expire, bare),
        None => (Op::Delete, bare),
        Some(header) if header.kind.is_header() => {
            let expires_unix_millis = header.deadline.map(|deadline| deadline.unix_millis());
            (Op::Put, v1::Stored { r#type: type_of(header.kind).into(), expires_unix_millis, ..bare })
        }
        Some(value) => (Op::Put, wire::stored(Stored { value: value.clone(), version: *version })),
    };
    let value_omitted = value.as_ref().is_some_and(|value| value.kind.is_header());
    Change { key, op: op.into(), stored: Some(stored), value_omitted }
}
