//! What a command works on.

use std::sync::Arc;

use bytes::Bytes;
use gmu_engine::limits::MAX_VALUE_BYTES;
use gmu_engine::{Error, Freshness, Key, Kind, Session, Stored, Transaction, Value};
use gmu_host::Handle;
use gmu_host::security::{Denial, Role, Token};
use tokio::time::Instant;

use super::Server;
use super::commands::Watched;
use super::fault::{CommandResult, Fault, WRONG_TYPE};
use super::reply::RespVersion;

/// The settings of one connection.
#[derive(Clone, Default)]
pub struct Client {
    pub id: i64,
    pub name: Option<Bytes>,
    pub token: Option<Token>,
    pub resp_version: RespVersion,
    pub freshness: Freshness,
    pub session: Session,
    pub watched: Watched,
}

/// One attempt at a transaction.
pub struct Db {
    /// Read through it freely. Write only through [`Db::put`] and [`Db::delete`], which note that a commit is needed.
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
    /// Writes may have committed.
    pub in_doubt: bool,
    /// Stored scripts that were looked up before the attempt began.
    pub scripts: Vec<(Key, Stored)>,
}

/// A bad key fails its command only.
pub fn key(word: &[u8]) -> CommandResult<Key> {
    Key::new(word).map_err(Fault::err)
}

pub fn keys<'a>(words: impl IntoIterator<Item = &'a Bytes>) -> CommandResult<Vec<Key>> {
    words.into_iter().map(|word| key(word)).collect()
}

pub fn of_kind(kind: Kind, value: Option<Value>) -> CommandResult<Option<Value>> {
    if value.as_ref().is_some_and(|value| value.kind != kind) { Err(WRONG_TYPE) } else { Ok(value) }
}

pub fn check_length(length: usize) -> CommandResult<()> {
    if length <= MAX_VALUE_BYTES { Ok(()) } else { Err(Fault::err(Error::ValueTooLarge(length))) }
}

impl Client {
    /// Asked for each command, since its token may be withdrawn at any time.
    pub fn role(&self, server: &Server) -> Result<Role, Denial> {
        server.handle.services().security.role_of(self.token)
    }
}

impl Db {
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
        self.wrote = true;
        Ok(self.tx.put(key, value)?)
    }

    pub fn delete(&mut self, key: Key) -> CommandResult<()> {
        self.wrote = true;
        Ok(self.tx.delete(key)?)
    }
}
