//! A counted B+ tree. Its items are found by key, or by *rank*: the number of items before them.
//!
//! A list uses only ranks, and its keys are empty. Every other tree has its items in the order of their keys.

mod changing;
mod finding;
mod node;
mod pages;
mod reshaping;
#[cfg(test)]
mod tests;

use bytes::Bytes;

pub use self::changing::Changes;
use self::node::TOO_MANY;
use self::pages::Pages;
use crate::encoding::{push_number, push_string, take_below, take_string};
use crate::{Error, Id, Source, Write};

/// Each further level takes twice as many insertions, so no tree comes near this height.
const TOO_HIGH: u64 = 256;
/// The key of a page has seven bytes for its number.
const PAGE_NUMBERS: u64 = 1 << 56;

/// A key and its value.
pub type Pair = (Bytes, Bytes);

#[derive(Default)]
pub struct Tree {
    /// The header holds this node itself.
    root: Bytes,
    /// How many levels of pages are below the root. With none, the root is a leaf.
    height: usize,
    len: u64,
    pages: Pages,
}

impl Tree {
    /// Takes it from the front of `rest`, which is a part of `header`.
    pub fn decode(header: &Bytes, rest: &mut &[u8], stored_as: Option<(Id, u8)>) -> Result<Self, Error> {
        let (len, height) = (take_below(TOO_MANY, rest)?, take_below(TOO_HIGH, rest)? as usize);
        let next_page = take_below(PAGE_NUMBERS, rest)?;
        let root = header.slice_ref(take_string(rest)?);
        Ok(Self { root, height, len, pages: Pages::new(stored_as, next_page) })
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        [self.len, self.height as u64, self.pages.next_number()]
            .into_iter()
            .for_each(|it| push_number(out, it));
        push_string(out, &self.root);
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn has_pages(&self) -> bool {
        self.height > 0
    }

    pub fn root_bytes(&self) -> usize {
        self.root.len()
    }

    /// Makes every page a changed one, so that the tree can be stored under another id.
    pub async fn detach(&mut self, source: &mut impl Source) -> Result<(), Error> {
        let children = self.descendants(source, self.root.clone(), self.height).await?;
        let nodes = self.pages.read(source, &children).await?;
        children.iter().zip(nodes).try_for_each(|(child, node)| self.pages.put(child.page, node))
    }

    pub fn into_writes(self, id: Id, tree: u8) -> impl Iterator<Item = Write> {
        self.pages.into_writes(id, tree)
    }
}
