//! What a command works on: the settings of its connection, and one attempt at a transaction.

use std::sync::Arc;

use bytes::Bytes;
use gmu_engine::limits::MAX_VALUE_BYTES;
use gmu_engine::{Database, Error, Freshness, Key, Kind, Session, Stored, Transaction, Value};
use gmu_host::Handle;
use gmu_host::security::{Denial, Grant, Role, Token};
use tokio::time::Instant;

use super::Server;
use super::commands::Watched;
use super::fault::{CommandResult, Fault, WRONG_TYPE};
use super::outgoing::Outgoing;
use super::reply::RespVersion;
use super::scope::Scope;
use super::tracking::Tracking;

/// The settings of one connection.
#[derive(Clone, Default)]
pub struct Client {
    pub id: i64,
    pub name: Option<Bytes>,
    pub token: Option<Token>,
    /// In a round, where the token is not at hand: what the client's own node has found it to allow.
    pub vouched_grant: Option<Grant>,
    /// Its token's user, unless that is the token of a role.
    pub user: Option<Arc<str>>,
    pub database: Database,
    pub resp_version: RespVersion,
    pub freshness: Freshness,
    pub session: Session,
    /// It has signed in as `cached`, and so has a part in the [shared session](crate::shared_session).
    pub is_cached_user: bool,
    pub watched: Watched,
    pub tracking: Option<Box<Tracking>>,
}

/// One attempt at a transaction.
pub struct Db {
    /// A write through it commits only after [`Db::note_write`], which [`Db::put`] and [`Db::delete`] call.
    pub tx: Transaction<Handle>,
    /// A copy, which counts only if the attempt commits.
    pub client: Client,
    pub server: Arc<Server>,
    /// When the client must have its answer.
    pub deadline: Instant,
    /// The command stands alone, so it may take several transactions if one is too small.
    pub may_sweep: bool,
    /// A command has written.
    pub wrote: bool,
    /// A command has deleted all keys.
    pub has_flushed: bool,
    /// Writes may have committed.
    pub in_doubt: bool,
    /// An earlier attempt, or the number of its arguments, has shown that a script of it is not brief.
    pub has_long_script: bool,
    /// The stored scripts and libraries that have been found since the attempt began.
    pub scripts: Vec<(Key, Stored)>,
    /// What it will publish if it commits.
    pub outgoing: Outgoing,
}

/// A bad key fails its command only.
pub fn key_in(database: Database, word: &[u8]) -> CommandResult<Key> {
    if word.is_empty() {
        Ok(Key::empty_in(database))
    } else {
        Key::in_database(database, word).map_err(Fault::err)
    }
}

pub fn of_kind(kind: Kind, value: Option<Value>) -> CommandResult<Option<Value>> {
    if value.as_ref().is_some_and(|value| value.kind != kind) { Err(WRONG_TYPE) } else { Ok(value) }
}

pub fn check_length(length: usize) -> CommandResult<()> {
    if length <= MAX_VALUE_BYTES { Ok(()) } else { Err(Fault::err(Error::ValueTooLarge(length))) }
}

impl Client {
    /// Asked for each command, since its token may be withdrawn at any time.
    pub fn grant(&self, server: &Server) -> Result<Grant, Denial> {
        self.vouched_grant.map_or_else(|| server.handle.services().security.grant_of(self.token), Ok)
    }

    pub fn role(&self, server: &Server) -> Result<Role, Denial> {
        Ok(self.grant(server)?.role)
    }

    /// Whose channels and functions it uses.
    pub fn scope(&self, server: &Server) -> Result<Scope, Denial> {
        Scope::of(self.grant(server)?, self.database)
    }

    /// The level of its next reads. One that its own cache may keep is `fresh`, since a change that the read has
    /// missed may already have been announced.
    pub fn read_freshness(&self, is_multi: bool) -> Freshness {
        let may_keep = self.tracking.as_ref().is_some_and(|tracking| tracking.may_keep_reads(is_multi));
        if may_keep { Freshness::Fresh } else { self.freshness }
    }
}

impl Db {
    pub fn new(tx: Transaction<Handle>, client: Client, server: Arc<Server>, deadline: Instant) -> Self {
        let (may_sweep, wrote, has_flushed, in_doubt, has_long_script, scripts, outgoing) =
            Default::default();
        Self {
            tx,
            client,
            server,
            deadline,
            may_sweep,
            wrote,
            has_flushed,
            in_doubt,
            has_long_script,
            scripts,
            outgoing,
        }
    }

    /// The key of that name in the client's database.
    pub fn key(&self, word: &[u8]) -> CommandResult<Key> {
        key_in(self.client.database, word)
    }

    pub fn keys<'a>(&self, words: impl IntoIterator<Item = &'a Bytes>) -> CommandResult<Vec<Key>> {
        words.into_iter().map(|word| self.key(word)).collect()
    }

    /// It stands still during the transaction.
    pub fn unix_millis(&self) -> i64 {
        (self.tx.unix_micros() / 1000) as i64
    }

    pub async fn get(&mut self, key: &Key) -> CommandResult<Option<Value>> {
        Ok(self.tx.get(key).await?.map(|stored| stored.value))
    }

    /// Refuses a value of another kind.
    pub async fn get_a(&mut self, kind: Kind, key: &Key) -> CommandResult<Option<Value>> {
        of_kind(kind, self.get(key).await?)
    }

    pub fn put(&mut self, key: Key, value: Value) -> CommandResult<()> {
        check_length(value.bytes.len())?;
        self.check_storable(&key)?;
        self.note_write(&key);
        Ok(self.tx.put(key, value)?)
    }

    /// The first release could not restore a backup that has the empty key.
    pub fn check_storable(&self, key: &Key) -> CommandResult<()> {
        if !key.as_bytes().is_empty() {
            return Ok(());
        }
        self.server.require_second_version("the empty key")
    }

    pub fn delete(&mut self, key: Key) -> CommandResult<()> {
        self.note_write(&key);
        Ok(self.tx.delete(key)?)
    }

    pub fn note_write(&mut self, key: &Key) {
        self.wrote = true;
        if let Some(tracking) = &mut self.client.tracking {
            tracking.note_write(key);
        }
    }
}
