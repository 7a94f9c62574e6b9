//! Lists.

use std::ops::Range;

use bytes::Bytes;
use gmu_engine::{Key, Kind, Value};

use crate::header::Header;
use crate::{Collection, Error, Source, Write};

/// Elements in the order that they were given.
pub struct List(Header);

/// One end of a list or of a sorted set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// The left end, or that with the lowest score.
    First,
    /// The right end, or that with the highest score.
    Last,
}

impl End {
    /// The ranks of the `count` elements nearest to this end of a range, or of all if it has fewer.
    pub fn of(self, ranks: Range<u64>, count: u64) -> Range<u64> {
        let count = count.min(ranks.end.saturating_sub(ranks.start));
        match self {
            Self::First => ranks.start..ranks.start + count,
            Self::Last => ranks.end - count..ranks.end,
        }
    }

    /// What is left of a range without the `count` ranks nearest to this end.
    pub fn without(self, ranks: Range<u64>, count: u64) -> Range<u64> {
        let gone = self.of(ranks.clone(), count);
        match self {
            Self::First => gone.end..ranks.end,
            Self::Last => ranks.start..gone.start,
        }
    }

    /// Turns elements that are in order so that they start from this end.
    pub fn first<T>(self, mut elements: Vec<T>) -> Vec<T> {
        if self == Self::Last {
            elements.reverse();
        }
        elements
    }
}

impl Collection for List {
    fn open(key: Key, value: Option<Value>) -> Result<Self, Error> {
        Header::open(Kind::List, key, value).map(Self)
    }

    fn len(&self) -> u64 {
        self.0.elements.len()
    }

    fn close(self) -> Vec<Write> {
        self.0.close()
    }
}

impl List {
    /// The elements with these ranks, as far as there are any.
    pub async fn slice(&self, source: &mut impl Source, ranks: Range<u64>) -> Result<Vec<Bytes>, Error> {
        Ok(self.0.elements.slice(source, ranks).await?.into_iter().map(|(_, element)| element).collect())
    }

    /// Inserts elements so that the first gets this rank, which is at most the length.
    pub async fn insert(
        &mut self,
        source: &mut impl Source,
        rank: u64,
        elements: &[Bytes],
    ) -> Result<(), Error> {
        self.0.elements.insert(source, rank, elements).await
    }

    /// Removes the elements with these ranks.
    pub async fn cut(&mut self, source: &mut impl Source, ranks: Range<u64>) -> Result<(), Error> {
        self.0.elements.cut(source, ranks).await
    }

    /// Adds elements at an end, one after another.
    pub async fn push(
        &mut self,
        source: &mut impl Source,
        end: End,
        elements: &[Bytes],
    ) -> Result<(), Error> {
        match end {
            End::First => self.insert(source, 0, &Vec::from_iter(elements.iter().rev().cloned())).await,
            End::Last => self.insert(source, self.len(), elements).await,
        }
    }

    /// Takes up to `count` elements from an end, the outermost first.
    pub async fn pop(&mut self, source: &mut impl Source, end: End, count: u64) -> Result<Vec<Bytes>, Error> {
        let ranks = end.of(0..self.len(), count);
        let elements = self.slice(source, ranks.clone()).await?;
        self.cut(source, ranks).await.map(|()| end.first(elements))
    }
}
