//! Writes a changed node back, with its ancestors. Nodes split as they grow, and join as they shrink.

use std::ops::Range;

use bytes::Bytes;

use super::Tree;
use super::finding::Target;
use super::node::{Child, Fill, Item, NODE_BYTES, count, items, push_item, spliced, split};
use crate::{Error, Source};

/// A node that shrinks below this joins a neighbour, if that leaves room to grow.
const SPARSE_BYTES: usize = NODE_BYTES / 3;
const JOINED_BYTES: usize = NODE_BYTES * 7 / 8;
/// The root takes the place of an only child of this size. A collection at the threshold must not flap.
const RAISED_BYTES: usize = NODE_BYTES / 2;

/// The way from the root to a node.
pub struct Path {
    pub steps: Vec<PathStep>,
    pub node: Bytes,
    /// The rank of the node's first item.
    pub first_rank: u64,
    /// Keys from this one on belong to later nodes.
    pub next_separator: Option<Bytes>,
}

/// A branch, and the child that the way leads through.
pub struct PathStep {
    branch: Bytes,
    span: Range<usize>,
    separator: Bytes,
    pub child: Child,
}

impl Path {
    /// Moves on from its node, which is a branch. The caller then fills in the child's node.
    pub fn step_towards(&mut self, target: Target) -> Result<Child, Error> {
        let branch = std::mem::take(&mut self.node);
        let mut items = items(&branch);
        let mut item = items.next().ok_or(Error::Damaged)?;
        for next in items {
            let next_rank = self.first_rank + item.child()?.count;
            if target.precedes(next.key, next_rank) {
                self.next_separator = Some(branch.slice_ref(next.key));
                break;
            }
            (item, self.first_rank) = (next, next_rank);
        }
        let (child, separator, span) = (item.child()?, branch.slice_ref(item.key), item.span);
        self.steps.push(PathStep { branch, span, separator, child });
        Ok(child)
    }
}

impl PathStep {
    /// A child beside this one that has room for so many more bytes.
    fn neighbour_with_room(&self, bytes: usize) -> Option<Item<'_>> {
        let is_beside = |item: &Item| item.span.end == self.span.start || item.span.start == self.span.end;
        let has_room = |item: &Item| item.child().is_ok_and(|child| child.bytes + bytes <= JOINED_BYTES);
        items(&self.branch).filter(is_beside).find(has_room)
    }
}

impl Tree {
    /// Replaces the node at the end of a path with one that has `added` more items below it.
    pub(super) async fn rewrite(
        &mut self,
        source: &mut impl Source,
        Path { mut steps, node: mut old, .. }: Path,
        mut node: Vec<u8>,
        added: i64,
        fill: Fill,
    ) -> Result<(), Error> {
        while let Some(step) = steps.pop() {
            let (is_leaf, mut span, mut new) =
                (steps.len() + 1 == self.height, step.span.clone(), Vec::new());
            let count = step.child.count.checked_add_signed(added).ok_or(Error::Damaged)?;
            let child = Child { count, bytes: node.len(), ..step.child };
            let is_sparse = node.len() < SPARSE_BYTES.min(step.child.bytes);
            if node.is_empty() {
                self.pages.remove(child.page)?;
            } else if node.len() > NODE_BYTES {
                new = self.store_pieces(&node, is_leaf, fill, Some((&step, &old)))?;
            } else if is_sparse && let Some(other) = step.neighbour_with_room(node.len()) {
                span = span.start.min(other.span.start)..span.end.max(other.span.end);
                let other_node = self.pages.read_one(source, other.child()?).await?;
                let mut both =
                    [(&step.separator[..], child, &node[..]), (other.key, other.child()?, &other_node)];
                both.rotate_left(usize::from(other.span.start < step.span.start));
                new = self.join(both, is_leaf)?;
            } else {
                self.pages.put(child.page, node.into())?;
                child.push_to(&mut new, &step.separator);
            }
            node = spliced(&step.branch, span, &new);
            old = step.branch;
        }
        while node.len() > NODE_BYTES {
            node = self.store_pieces(&node, self.height == 0, fill, None)?;
            self.height += 1;
        }
        (self.root, self.len) = (node.into(), self.len.checked_add_signed(added).ok_or(Error::Damaged)?);
        self.lower_root(source).await
    }

    /// Splits a node into pages, and gives their parent's items. If a piece is just what the node was before, its page
    /// stays as it is, so a push does not write a large neighbour again.
    fn store_pieces(
        &mut self,
        node: &[u8],
        is_leaf: bool,
        fill: Fill,
        before: Option<(&PathStep, &Bytes)>,
    ) -> Result<Vec<u8>, Error> {
        let (pieces, mut parent) = (split(node, is_leaf, fill)?, Vec::new());
        let unchanged = before.and_then(|(_, old)| pieces.iter().position(|(_, piece)| *piece == &old[..]));
        for (place, (separator, piece)) in pieces.into_iter().enumerate() {
            let page = match before {
                Some((step, _)) if place == unchanged.unwrap_or(0) => step.child.page,
                _ => self.pages.new_number(),
            };
            if Some(place) != unchanged {
                self.pages.put(page, Bytes::copy_from_slice(piece))?;
            }
            let separator = before.filter(|_| place == 0).map_or(separator, |(step, _)| &step.separator);
            Child { page, count: count(piece, is_leaf)?, bytes: piece.len() }.push_to(&mut parent, separator);
        }
        Ok(parent)
    }

    /// Makes one page of two neighbours, each given with its separator and its node, and gives their parent's item.
    fn join(&mut self, both: [(&[u8], Child, &[u8]); 2], is_leaf: bool) -> Result<Vec<u8>, Error> {
        let [(separator, first, first_node), (between, second, mut second_node)] = both;
        let (mut node, mut parent) = (first_node.to_vec(), Vec::new());
        if !is_leaf {
            // The second's first child is first no more, so it needs a true separator.
            let item = items(second_node).next().ok_or(Error::Damaged)?;
            push_item(&mut node, between, item.value);
            second_node = &second_node[item.span.end..];
        }
        node.extend_from_slice(second_node);
        Child { count: first.count + second.count, bytes: node.len(), ..first }
            .push_to(&mut parent, separator);
        self.pages.remove(second.page)?;
        self.pages.put(first.page, node.into()).map(|()| parent)
    }

    async fn lower_root(&mut self, source: &mut impl Source) -> Result<(), Error> {
        while self.height > 0 {
            let first = items(&self.root).next().map(|item| (item.child(), item.span.end == self.root.len()));
            match first {
                None => self.height = 0,
                Some((Ok(only), true)) if only.bytes <= RAISED_BYTES => {
                    self.root = self.pages.read_one(source, only).await?;
                    self.pages.remove(only.page)?;
                    self.height -= 1;
                }
                Some(_) => break,
            }
        }
        Ok(())
    }
}
