//! The pages of one tree: those in the store, and the changes to them that are not yet written.

use std::collections::BTreeMap;

use bytes::Bytes;
use gmu_engine::Value;
use gmu_engine::limits::{MAX_TRANSACTION_BYTES, MAX_TRANSACTION_KEYS};

use super::node::Child;
use crate::{Error, Id, Source, Write};

#[derive(Default)]
pub struct Pages {
    /// The collection and the tree's number in it, if any page is stored.
    stored_as: Option<(Id, u8)>,
    /// No page from this number on is stored.
    first_new: u64,
    next: u64,
    changed: BTreeMap<u64, Option<Bytes>>,
}

/// Refuses work that no transaction could finish, before it is done.
fn check_size(pages: usize, bytes: usize) -> Result<(), Error> {
    let fits = pages <= MAX_TRANSACTION_KEYS && bytes <= MAX_TRANSACTION_BYTES;
    if fits { Ok(()) } else { Err(gmu_engine::Error::TransactionTooLarge.into()) }
}

impl Pages {
    pub fn new(stored_as: Option<(Id, u8)>, next: u64) -> Self {
        Self { stored_as, first_new: next, next, changed: BTreeMap::new() }
    }

    pub fn next_number(&self) -> u64 {
        self.next
    }

    /// Asks for all that it does not have at once.
    pub async fn read(&self, source: &mut impl Source, children: &[Child]) -> Result<Vec<Bytes>, Error> {
        check_size(children.len(), children.iter().map(|child| child.bytes).sum())?;
        let unchanged = children.iter().filter(|child| !self.changed.contains_key(&child.page));
        let key = |child: &Child| self.stored_as.map(|(id, tree)| id.page_key(tree, child.page));
        let keys = Vec::from_iter(unchanged.filter_map(key));
        let mut stored = if keys.is_empty() { Vec::new() } else { source.read(&keys).await? }.into_iter();
        let page = |child: &Child| {
            let page = match self.changed.get(&child.page) {
                Some(changed) => changed.clone(),
                None => stored.next().flatten().map(|stored| stored.value.bytes),
            };
            page.filter(|page| page.len() == child.bytes).ok_or(Error::Damaged)
        };
        children.iter().map(page).collect()
    }

    pub async fn read_one(&self, source: &mut impl Source, child: Child) -> Result<Bytes, Error> {
        self.read(source, &[child]).await?.pop().ok_or(Error::Damaged)
    }

    pub fn new_number(&mut self) -> u64 {
        self.next += 1;
        self.next - 1
    }

    pub fn put(&mut self, page: u64, node: Bytes) -> Result<(), Error> {
        self.changed.insert(page, Some(node));
        check_size(self.changed.len(), 0)
    }

    pub fn remove(&mut self, page: u64) -> Result<(), Error> {
        if page < self.first_new {
            self.changed.insert(page, None);
        } else {
            self.changed.remove(&page);
        }
        check_size(self.changed.len(), 0)
    }

    pub fn into_writes(self, id: Id, tree: u8) -> impl Iterator<Item = Write> {
        self.changed.into_iter().map(move |(page, node)| (id.page_key(tree, page), node.map(Value::from)))
    }
}
