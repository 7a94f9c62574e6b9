//! What the commands of all collections share: opening and storing them, and reading ranks.

use std::ops::Range;

use bytes::Bytes;
use gmu_collections::{Collection, Error, Source, Write};
use gmu_engine::{Key, Stored};

use crate::db::Db;
use crate::fault::{CommandResult, Fault, WRONG_TYPE};
use crate::numbers::integer;
use crate::reply::{Reply, RespVersion};

pub const NO_SUCH_KEY: Fault = Fault::error_reply("ERR no such key");
const TOO_LARGE: Fault = Fault::Limit(
    "ERR a command may read or write at most 10000 pages, and a transaction 16 MiB, so nothing was written; \
     work on fewer elements at a time",
);

impl Source for Db {
    async fn read(&mut self, keys: &[Key]) -> Result<Vec<Option<Stored>>, gmu_engine::Error> {
        self.tx.get_many(keys).await
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        match error {
            Error::WrongKind => WRONG_TYPE,
            Error::Damaged => Self::err(error),
            Error::Engine(gmu_engine::Error::TransactionTooLarge) => TOO_LARGE,
            Error::Engine(error) => error.into(),
        }
    }
}

impl Db {
    /// An absent key gives an empty collection.
    pub async fn open<C: Collection>(&mut self, word: &[u8]) -> CommandResult<C> {
        let key = self.key(word)?;
        let value = self.get(&key).await?;
        Ok(C::open(key, value)?)
    }

    /// An empty collection for a key, whatever that holds.
    pub fn empty<C: Collection>(&self, word: &[u8]) -> CommandResult<C> {
        Ok(C::open(self.key(word)?, None)?)
    }

    /// None if the key is absent.
    pub async fn open_existing<C: Collection>(&mut self, word: &[u8]) -> CommandResult<Option<C>> {
        let key = self.key(word)?;
        Ok(self.get(&key).await?.map(|value| C::open(key, Some(value))).transpose()?)
    }

    /// Stores a collection of a kind that came with cluster version 2.
    pub fn save(&mut self, collection: impl Collection) -> CommandResult<()> {
        self.server.require_second_version("a list, set, sorted set or stream")?;
        self.write(collection.close())
    }

    /// Stores a collection if a command has changed so many elements of it, and replies with that number.
    pub fn save_changed(&mut self, collection: impl Collection, changed: u64) -> CommandResult {
        if changed > 0 {
            self.save(collection)?;
        }
        Ok(changed.into())
    }

    /// Puts a new collection in the place of whatever a key holds, and replies with its length.
    pub async fn replace(&mut self, word: &[u8], collection: impl Collection) -> CommandResult {
        let len = collection.len();
        if len > 0 {
            self.save(collection)?;
        } else if self.get(&self.key(word)?).await?.is_some() {
            self.delete(self.key(word)?)?;
        }
        Ok(len.into())
    }

    /// A failure ends the transaction, so it never leaves some of the writes without the others.
    pub fn write(&mut self, writes: Vec<Write>) -> CommandResult<()> {
        writes.iter().try_for_each(|(key, _)| self.check_storable(key))?;
        writes.iter().for_each(|(key, _)| self.note_write(key));
        let write = |(key, value)| match value {
            Some(value) => self.tx.put(key, value),
            None => self.tx.delete(key),
        };
        Ok(writes.into_iter().try_for_each(write).map_err(Error::Engine)?)
    }

    /// RESP3 has an array for each pair, and RESP2 has them all in one.
    pub fn pairs_reply<A: Into<Reply>, B: Into<Reply>>(&self, pairs: Vec<(A, B)>) -> Reply {
        let pairs = pairs.into_iter().map(|(a, b)| [a.into(), b.into()]);
        match self.client.resp_version {
            RespVersion::Resp2 => pairs.flatten().collect(),
            RespVersion::Resp3 => pairs.map(Reply::from_iter).collect(),
        }
    }
}

pub async fn length<C: Collection>(db: &mut Db, arguments: &[Bytes]) -> CommandResult {
    Ok(db.open::<C>(&arguments[0]).await?.len().into())
}

/// A first and a last index. A negative one counts from the end.
#[derive(Clone, Copy)]
pub struct Indexes(pub i64, pub i64);

impl Indexes {
    pub fn parse(first: &[u8], last: &[u8]) -> CommandResult<Self> {
        Ok(Self(integer(first)?, integer(last)?))
    }

    /// The ranks that they stand for in a collection of this length.
    pub fn ranks(self, len: u64) -> Range<u64> {
        let len = len as i64;
        let rank = |index: i64| if index < 0 { index + len } else { index };
        let start = rank(self.0).clamp(0, len);
        start as u64..rank(self.1).saturating_add(1).clamp(start, len) as u64
    }
}
