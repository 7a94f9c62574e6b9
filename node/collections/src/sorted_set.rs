//! Sorted sets. One tree has the members in the order of their scores, and the other has the score of each member.

use std::ops::Range;

use bytes::Bytes;
use gmu_engine::{Key, Kind, Value};

use crate::header::Header;
use crate::tree::{Changes, Pair};
use crate::unordered::{self, key_of, keys_of, name_in};
use crate::{Collection, Error, Source, Write};

const SIGN: u64 = 1 << 63;
/// Minus zero sorts as zero does. Its item has this value, and all others have none.
const MINUS_ZERO: Bytes = Bytes::from_static(b"-");

/// Members in the order of their scores, and then of their bytes.
pub struct SortedSet(Header);

/// A member and its score, which is never NaN.
pub type Scored = (Bytes, f64);

impl Collection for SortedSet {
    fn open(key: Key, value: Option<Value>) -> Result<Self, Error> {
        Header::open(Kind::SortedSet, key, value).map(Self)
    }

    fn len(&self) -> u64 {
        self.0.elements.len()
    }

    fn close(self) -> Vec<Write> {
        self.0.close()
    }
}

/// A number that sorts as the score does.
fn place_of(score: f64) -> u64 {
    if score < 0.0 { !score.to_bits() } else { score.to_bits() | SIGN }
}

fn sort_key(member: &[u8], score: f64) -> Vec<u8> {
    [&place_of(score).to_be_bytes(), member].concat()
}

fn from_elements((key, value): Pair) -> Result<Scored, Error> {
    let place = u64::from_be_bytes(*key.first_chunk().ok_or(Error::Damaged)?);
    let score = f64::from_bits(if place & SIGN == 0 { !place } else { place ^ SIGN });
    Ok((key.slice(size_of::<u64>()..), if value == MINUS_ZERO { -0.0 } else { score }))
}

fn score_in(value: &[u8]) -> Result<f64, Error> {
    value.try_into().map(f64::from_be_bytes).map_err(|_| Error::Damaged)
}

impl SortedSet {
    /// The score of each of these.
    pub async fn scores(
        &self,
        source: &mut impl Source,
        members: &[Bytes],
    ) -> Result<Vec<Option<f64>>, Error> {
        let values = self.0.index.get_many(source, &keys_of(members)).await?;
        values.iter().map(|value| value.as_deref().map(score_in).transpose()).collect()
    }

    /// Changes members, each given once with the score that it has and the score that it gets. None means absent.
    pub async fn change(
        &mut self,
        source: &mut impl Source,
        changes: Vec<(Bytes, Option<f64>, Option<f64>)>,
    ) -> Result<(), Error> {
        let (mut elements, mut index) = (Changes::new(), Changes::new());
        for (member, old, new) in changes {
            index.insert(key_of(&member), new.map(|score| Bytes::copy_from_slice(&score.to_be_bytes())));
            elements.extend(old.map(|score| (sort_key(&member, score), None)));
            if let Some(score) = new {
                let value = if score.to_bits() == SIGN { MINUS_ZERO } else { Bytes::new() };
                elements.insert(sort_key(&member, score), Some(value));
            }
        }
        self.0.index.update(source, index).await?;
        self.0.elements.update(source, elements).await.map(drop)
    }

    /// Adds members that it does not have, each given once.
    pub async fn add_new(&mut self, source: &mut impl Source, members: Vec<Scored>) -> Result<(), Error> {
        self.change(source, members.into_iter().map(|(member, score)| (member, None, Some(score))).collect())
            .await
    }

    /// Removes the members with these ranks, and gives them.
    pub async fn take(&mut self, source: &mut impl Source, ranks: Range<u64>) -> Result<Vec<Scored>, Error> {
        let taken = self.slice(source, ranks.clone()).await?;
        self.0.index.update(source, taken.iter().map(|(member, _)| (key_of(member), None)).collect()).await?;
        self.0.elements.cut(source, ranks).await.map(|()| taken)
    }

    /// How many members sort before this one would, if it had this score.
    pub async fn rank(&self, source: &mut impl Source, member: &[u8], score: f64) -> Result<u64, Error> {
        self.0.elements.rank(source, &sort_key(member, score)).await
    }

    /// How many members have this score or a lower one.
    pub async fn rank_after(&self, source: &mut impl Source, score: f64) -> Result<u64, Error> {
        self.0.elements.rank(source, &(place_of(score) + 1).to_be_bytes()).await
    }

    /// The members with these ranks, as far as there are any.
    pub async fn slice(&self, source: &mut impl Source, ranks: Range<u64>) -> Result<Vec<Scored>, Error> {
        self.0.elements.slice(source, ranks).await?.into_iter().map(from_elements).collect()
    }

    /// The members with these ranks, which may repeat and must exist.
    pub async fn pick(&self, source: &mut impl Source, ranks: &[u64]) -> Result<Vec<Scored>, Error> {
        self.0.elements.pick(source, ranks).await?.into_iter().map(from_elements).collect()
    }

    /// About `count` members from a cursor on, after the next cursor. A scan starts and ends with cursor zero.
    pub async fn scan(
        &self,
        source: &mut impl Source,
        cursor: u64,
        count: u64,
    ) -> Result<(u64, Vec<Scored>), Error> {
        let (next, pairs) = unordered::scan(&self.0.index, source, cursor, count).await?;
        let scored = pairs.iter().map(|(key, value)| Ok((name_in(key), score_in(value)?)));
        Ok((next, scored.collect::<Result<_, Error>>()?))
    }
}
