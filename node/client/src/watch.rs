//! Follows the changes of a key or a prefix.

use std::fmt;

use gmu_proto::v1::{self, watch_response::change::Op};

use crate::connection::stub;
use crate::resuming::Resuming;
use crate::{Client, Error, Kind, Stored, Version, size};

/// A point in the cluster's history of changes. Keep its text to go on from there later, on any node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cursor(String);

/// The changes of one commit, or of several in order. It never has only a part of a commit's watched keys.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// Every few seconds there is an event with none, which only moves the cursor on.
    pub changes: Vec<Change>,
    /// It stands after these changes.
    pub cursor: Cursor,
}

/// What one commit did to one key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// The key.
    pub key: Vec<u8>,
    /// The commit.
    pub version: Version,
    /// What it did.
    pub effect: Effect,
}

/// What became of a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Effect {
    /// It now has this value.
    Put(Stored),
    /// It holds a collection of this kind, which was made or changed. Read the key for its elements.
    Changed(Kind),
    /// It was deleted, whether or not it existed.
    Deleted,
    /// It was deleted because its deadline had passed.
    Expired,
}

/// The changes of some keys, each once and in order. It moves to another node by itself when its own fails.
pub struct Watch(Resuming<v1::WatchResponse>);

impl Client {
    /// Watches the keys that start with `prefix`, from a cursor or else from now.
    ///
    /// To keep a copy of the keys, begin the watch, then [scan](Self::scan) with the default freshness, and then apply
    /// the events. None is missed in between, though the first may repeat what the scan has seen.
    pub async fn watch(&self, prefix: impl AsRef<[u8]>, from: Option<&Cursor>) -> Result<Watch, Error> {
        self.begin_watch(prefix.as_ref().to_vec(), false, from).await
    }

    /// The same for one key.
    pub async fn watch_key(&self, key: impl AsRef<[u8]>, from: Option<&Cursor>) -> Result<Watch, Error> {
        self.begin_watch(key.as_ref().to_vec(), true, from).await
    }

    async fn begin_watch(&self, prefix: Vec<u8>, exact: bool, from: Option<&Cursor>) -> Result<Watch, Error> {
        if exact || !prefix.is_empty() {
            size::check_key(&prefix)?;
        }
        if from.is_some_and(|cursor| cursor.0.is_empty()) {
            return Err(Error::refused(gmu_engine::Error::BadCursor));
        }
        let mut responses = Resuming::new(
            self,
            from.map(Cursor::to_string).unwrap_or_default(),
            Box::new(move |channel, from| {
                let request = v1::WatchRequest { prefix: prefix.clone(), exact, from };
                Box::pin(async { stub(channel).watch(request).await })
            }),
            |response: &v1::WatchResponse| Some(&response.cursor[..]).filter(|cursor| !cursor.is_empty()),
        );
        // The first has only the cursor where the watch starts.
        responses.next_group().await.map(|_| Watch(responses))
    }
}

impl Watch {
    /// Waits for the next event. Dropping the call loses none.
    ///
    /// It fails with the code `too_old` if the cluster no longer has all the changes since the cursor. After any
    /// other failure it can be called again.
    pub async fn next_event(&mut self) -> Result<Event, Error> {
        let changes = self.0.next_group().await?.into_iter().flat_map(|response| response.changes);
        Ok(Event { changes: changes.map(Change::from_wire).collect(), cursor: self.cursor() })
    }

    /// It stands after all the events that have been given.
    pub fn cursor(&self) -> Cursor {
        Cursor(self.0.cursor.clone())
    }
}

impl Change {
    fn from_wire(change: v1::watch_response::Change) -> Self {
        let (op, stored) = (change.op(), Stored::from_wire(change.stored.unwrap_or_default()));
        let version = stored.version;
        let effect = match op {
            Op::Put if change.value_omitted => Effect::Changed(stored.kind),
            Op::Put => Effect::Put(stored),
            Op::Delete => Effect::Deleted,
            Op::Expire => Effect::Expired,
        };
        Self { key: change.key, version, effect }
    }
}

impl<T: Into<String>> From<T> for Cursor {
    fn from(text: T) -> Self {
        Self(text.into())
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watch").field("cursor", &self.0.cursor).finish_non_exhaustive()
    }
}
