//! Changes the items of a tree, one leaf at a time.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::Tree;
use super::finding::Target;
use super::node::{Fill, items, offset_of, push_item, spliced};
use super::reshaping::{Path, PathStep};
use crate::{Error, Source};

/// Keys, each with its new value, or with none if it is removed.
pub type Changes = BTreeMap<Vec<u8>, Option<Bytes>>;

impl Tree {
    /// Puts and removes items by key, and says by how many the tree has grown.
    pub async fn update(&mut self, source: &mut impl Source, changes: Changes) -> Result<i64, Error> {
        if changes.len() > 1 && self.has_pages() {
            // Fetched together, the pages are at hand below.
            let targets = Vec::from_iter(changes.keys().map(|key| Target::Key(key)));
            self.leaves(source, &targets).await?;
        }
        let (len_before, changes) = (self.len, Vec::from_iter(changes));
        let mut left = &changes[..];
        while let [(first, _), ..] = left {
            let path = self.descend(source, Target::Key(first), 0).await?;
            let is_within = |key: &[u8]| path.next_separator.as_ref().is_none_or(|next| key < &next[..]);
            let (within, later) = left.split_at(left.partition_point(|(key, _)| is_within(key)).max(1));
            let (leaf, added) = merged(&path.node, within);
            left = later;
            if leaf != path.node {
                let fill = match () {
                    () if path.next_separator.is_none() && leaf.starts_with(&path.node) => Fill::FromFirst,
                    () if path.first_rank == 0 && leaf.ends_with(&path.node) => Fill::FromLast,
                    () => Fill::Evenly,
                };
                self.rewrite(source, path, leaf, added, fill).await?;
            }
        }
        Ok(self.len as i64 - len_before as i64)
    }

    /// Inserts items with empty keys, so that the first gets this rank.
    pub async fn insert(
        &mut self,
        source: &mut impl Source,
        rank: u64,
        values: &[Bytes],
    ) -> Result<(), Error> {
        let path = self.descend(source, Target::Rank(rank), 0).await?;
        let (offset, mut new) = (offset_of(&path.node, rank - path.first_rank), Vec::new());
        values.iter().for_each(|value| push_item(&mut new, b"", value));
        let fill = match rank {
            _ if rank == self.len => Fill::FromFirst,
            0 => Fill::FromLast,
            _ => Fill::Evenly,
        };
        let leaf = spliced(&path.node, offset..offset, &new);
        self.rewrite(source, path, leaf, values.len() as i64, fill).await
    }

    /// Removes the items with these ranks. It does not read a leaf that goes as a whole.
    pub async fn cut(&mut self, source: &mut impl Source, ranks: Range<u64>) -> Result<(), Error> {
        let mut left = ranks.end.min(self.len).saturating_sub(ranks.start);
        while left > 0 {
            let path = self.descend(source, Target::Rank(ranks.start), left).await?;
            let (node, removed) = match path.steps.last() {
                Some(&PathStep { child, .. }) if path.first_rank == ranks.start && child.count <= left => {
                    let levels = self.height - path.steps.len();
                    let below = self.descendants(source, path.node.clone(), levels).await?;
                    below.iter().try_for_each(|child| self.pages.remove(child.page))?;
                    (Vec::new(), child.count)
                }
                _ => {
                    let skipped = (ranks.start - path.first_rank) as usize;
                    let spans =
                        items(&path.node).skip(skipped).take(left as usize).map(|item| (item.span, 1));
                    let joined = spans.reduce(|(all, count), (span, _)| (all.start..span.end, count + 1));
                    let (span, removed) = joined.ok_or(Error::Damaged)?;
                    (spliced(&path.node, span, b""), removed)
                }
            };
            self.rewrite(source, path, node, -(removed as i64), Fill::Evenly).await?;
            left = left.checked_sub(removed).ok_or(Error::Damaged)?;
        }
        Ok(())
    }

    /// Goes down to a target's leaf. It stops at a child that starts with the target and has no more than `doomed`
    /// items, and leaves the node empty if that child is a leaf.
    async fn descend(
        &self,
        source: &mut impl Source,
        target: Target<'_>,
        doomed: u64,
    ) -> Result<Path, Error> {
        let mut path =
            Path { steps: Vec::new(), node: self.root.clone(), first_rank: 0, next_separator: None };
        for levels_left in (0..self.height).rev() {
            let child = path.step_towards(target)?;
            let is_doomed = target == Target::Rank(path.first_rank) && child.count <= doomed;
            if !is_doomed || levels_left > 0 {
                path.node = self.pages.read_one(source, child).await?;
            }
            if is_doomed {
                break;
            }
        }
        Ok(path)
    }
}

/// A leaf with these changes, and by how many items it has grown.
fn merged(leaf: &[u8], changes: &[(Vec<u8>, Option<Bytes>)]) -> (Vec<u8>, i64) {
    let (mut items, mut new) = (items(leaf).peekable(), Vec::with_capacity(leaf.len() + 128));
    let (mut copied, mut added) = (0, 0);
    for (key, value) in changes {
        while items.next_if(|item| item.key < &key[..]).is_some() {}
        let start = items.peek().map_or(leaf.len(), |item| item.span.start);
        new.extend_from_slice(&leaf[copied..start]);
        let old = items.next_if(|item| item.key == &key[..]);
        added += i64::from(value.is_some()) - i64::from(old.is_some());
        copied = old.map_or(start, |old| old.span.end);
        value.iter().for_each(|value| push_item(&mut new, key, value));
    }
    new.extend_from_slice(&leaf[copied..]);
    (new, added)
}
