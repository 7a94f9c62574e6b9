//! What a connection with `CLIENT TRACKING` notes of its commands. [`Tracker`] has the rule that keeps it from missing
//! a change, and [`crate::invalidating`] tells the client.

use std::collections::BTreeSet;
use std::sync::Arc;

use gmu_engine::{Database, Error, Key, Transaction, VersionId};
use gmu_host::Handle;
use gmu_host::bus::{Moment, Tracker};

use super::commands::{Access, Call};

#[derive(Clone)]
pub struct Tracking {
    pub tracker: Arc<Tracker>,
    pub settings: Settings,
    /// After `CLIENT CACHING`: the next command is tracked under `OPTIN`, and not tracked under `OPTOUT`.
    pub is_next_an_exception: bool,
    /// The replies that are about to be written include one that the client may keep.
    pub has_read: bool,
    /// From before the present block's first snapshot.
    began: Moment,
    /// The keys that the attempt has written, if the client does not want to hear of those.
    written: BTreeSet<Key>,
}

/// The options of `CLIENT TRACKING`, but for the prefixes.
#[derive(Clone, Copy)]
pub struct Settings {
    pub mode: Mode,
    /// `NOLOOP`.
    pub ignores_own_writes: bool,
    /// The id of the connection that gets the invalidations, unless this one does.
    pub redirect: Option<i64>,
    /// That connection was found to have closed.
    pub is_redirect_broken: bool,
}

/// Which keys a client tracks.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// Those that it reads.
    Default,
    /// Those that it reads after `CLIENT CACHING YES`.
    OptIn,
    /// Those that it reads, except after `CLIENT CACHING NO`.
    OptOut,
    /// All that have one of its prefixes.
    Broadcast,
}

impl Settings {
    /// As Redis reports it: -1 without tracking, and 0 without `REDIRECT`.
    pub fn redirection(settings: Option<Self>) -> i64 {
        settings.map_or(-1, |settings| settings.redirect.unwrap_or(0))
    }
}

impl Tracking {
    pub fn new(tracker: Tracker, settings: Settings) -> Self {
        let (is_next_an_exception, has_read, began, written) = Default::default();
        Self { tracker: Arc::new(tracker), settings, is_next_an_exception, has_read, began, written }
    }

    /// Whether the client may keep what it reads next. A MULTI can have a `CLIENT CACHING` of its own.
    pub fn may_keep_reads(&self, is_multi: bool) -> bool {
        match self.settings.mode {
            Mode::Default | Mode::Broadcast => true,
            Mode::OptIn => self.is_next_an_exception || is_multi,
            Mode::OptOut => !self.is_next_an_exception,
        }
    }

    /// Whether these commands must stay out of a round. One that runs on another node could not track their reads, and
    /// would announce their writes only after their replies.
    pub fn is_concerned_by(&self, calls: &[Call], database: Database) -> bool {
        let is_plain_write = |call: &Call| call.command.access.writes() && call.has_one_key();
        !calls
            .iter()
            .all(|call| is_plain_write(call) && !call.keys(database).any(|key| self.tracker.tracks(&key)))
    }

    pub fn begin_block(&mut self) {
        self.began = self.tracker.now();
    }

    /// A client keeps the result of a read-only script under its declared keys, whether or not the script reads them.
    pub fn note_call(&mut self, call: &Call, database: Database) {
        if call.command.access == Access::Read || call.runs_script() && !call.may_write() {
            self.note_reads(call.keys(database));
        }
    }

    pub fn note_reads(&mut self, keys: impl Iterator<Item = Key>) {
        if self.may_keep_reads(false) {
            self.has_read = true;
            if self.settings.mode != Mode::Broadcast {
                self.tracker.track(keys, self.began);
            }
        }
    }

    pub fn note_write(&mut self, key: &Key) {
        if self.settings.ignores_own_writes {
            self.written.insert(key.clone());
        }
    }

    pub async fn commit(&mut self, tx: &mut Transaction<Handle>) -> Result<Option<VersionId>, Error> {
        self.tracker.ignoring(std::mem::take(&mut self.written), tx.commit(None)).await
    }
}
