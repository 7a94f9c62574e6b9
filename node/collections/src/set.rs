//! Sets.

use std::ops::Range;

use bytes::Bytes;
use gmu_engine::{Key, Kind, Value};

use crate::header::Header;
use crate::tree::{Changes, Pair};
use crate::unordered::{self, key_of, keys_of, name_in};
use crate::{Collection, Error, Source, Write};

/// Members, each at most once. Their ranks follow no order that a user can rely on.
pub struct Set(Header);

impl Collection for Set {
    fn open(key: Key, value: Option<Value>) -> Result<Self, Error> {
        Header::open(Kind::Set, key, value).map(Self)
    }

    fn len(&self) -> u64 {
        self.0.elements.len()
    }

    fn close(self) -> Vec<Write> {
        self.0.close()
    }
}

fn members_in(pairs: Vec<Pair>) -> Vec<Bytes> {
    pairs.iter().map(|(key, _)| name_in(key)).collect()
}

impl Set {
    /// Whether it has each of these.
    pub async fn has(&self, source: &mut impl Source, members: &[Bytes]) -> Result<Vec<bool>, Error> {
        Ok(self.0.elements.get_many(source, &keys_of(members)).await?.iter().map(Option::is_some).collect())
    }

    /// Says how many were new.
    pub async fn add(&mut self, source: &mut impl Source, members: &[Bytes]) -> Result<u64, Error> {
        let changes = Changes::from_iter(members.iter().map(|member| (key_of(member), Some(Bytes::new()))));
        self.0.elements.update(source, changes).await.map(i64::unsigned_abs)
    }

    /// Says how many were there.
    pub async fn remove(&mut self, source: &mut impl Source, members: &[Bytes]) -> Result<u64, Error> {
        let changes = Changes::from_iter(members.iter().map(|member| (key_of(member), None)));
        self.0.elements.update(source, changes).await.map(i64::unsigned_abs)
    }

    /// The members with these ranks, as far as there are any.
    pub async fn slice(&self, source: &mut impl Source, ranks: Range<u64>) -> Result<Vec<Bytes>, Error> {
        self.0.elements.slice(source, ranks).await.map(members_in)
    }

    /// The members with these ranks, which may repeat and must exist.
    pub async fn pick(&self, source: &mut impl Source, ranks: &[u64]) -> Result<Vec<Bytes>, Error> {
        self.0.elements.pick(source, ranks).await.map(members_in)
    }

    /// About `count` members from a cursor on, after the next cursor. A scan starts and ends with cursor zero.
    pub async fn scan(
        &self,
        source: &mut impl Source,
        cursor: u64,
        count: u64,
    ) -> Result<(u64, Vec<Bytes>), Error> {
        let (next, pairs) = unordered::scan(&self.0.elements, source, cursor, count).await?;
        Ok((next, members_in(pairs)))
    }
}
