//! The bytes of one node: its items in order, each a key and a value.
//!
//! A leaf's items are the tree's. A branch has an item for each child, whose key is a *separator*: no key in that child
//! is less, and every key in the children before it is. The separator of a branch's first child means nothing.

use std::ops::Range;

use crate::Error;
use crate::encoding::{push_number, push_string, take_below, take_number, take_string};

/// A node is split when it grows past this, unless it has too few items.
pub const NODE_BYTES: usize = 2 << 10;
/// No tree has so many items, and no page so many bytes.
pub const TOO_MANY: u64 = 1 << 40;

pub struct Item<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    /// Where it is in its node.
    pub span: Range<usize>,
}

/// What a branch knows of one child.
#[derive(Clone, Copy)]
pub struct Child {
    pub page: u64,
    /// How many items the leaves below it have.
    pub count: u64,
    /// The size of its own page.
    pub bytes: usize,
}

/// How a split shares out the items. A queue grows at one end, and should leave full pages behind.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fill {
    Evenly,
    FromFirst,
    FromLast,
}

pub fn items(node: &[u8]) -> impl Iterator<Item = Item<'_>> {
    let mut rest = node;
    std::iter::from_fn(move || {
        let start = node.len() - rest.len();
        let (key, value) = (take_string(&mut rest).ok()?, take_string(&mut rest).ok()?);
        Some(Item { key, value, span: start..node.len() - rest.len() })
    })
}

pub fn push_item(node: &mut Vec<u8>, key: &[u8], value: &[u8]) {
    push_string(node, key);
    push_string(node, value);
}

/// Where the item with this number starts, or the end of the node.
pub fn offset_of(node: &[u8], number: u64) -> usize {
    items(node).nth(number as usize).map_or(node.len(), |item| item.span.start)
}

pub fn spliced(node: &[u8], span: Range<usize>, new: &[u8]) -> Vec<u8> {
    [&node[..span.start], new, &node[span.end..]].concat()
}

/// How many items the leaves at or below a node have.
pub fn count(node: &[u8], is_leaf: bool) -> Result<u64, Error> {
    items(node).map(|item| if is_leaf { Ok(1) } else { Ok(item.child()?.count) }).sum()
}

pub fn children(branch: &[u8]) -> impl Iterator<Item = Result<Child, Error>> {
    items(branch).map(|item| item.child())
}

impl Item<'_> {
    #[inline]
    pub fn child(&self) -> Result<Child, Error> {
        let rest = &mut &self.value[..];
        let (count, page) = (take_below(TOO_MANY, rest)?, take_number(rest)?);
        Ok(Child { count, page, bytes: take_below(TOO_MANY, rest)? as usize })
    }
}

impl Child {
    pub fn push_to(self, branch: &mut Vec<u8>, separator: &[u8]) {
        let mut value = Vec::with_capacity(16);
        [self.count, self.page, self.bytes as u64].into_iter().for_each(|it| push_number(&mut value, it));
        push_item(branch, separator, &value);
    }
}

/// A separator and a node.
type Piece<'a> = (&'a [u8], &'a [u8]);

/// Cuts a node into pieces. The separator of the first is empty.
///
/// A piece of a branch has at least two children, so that long separators cannot make the tree deep.
pub fn split(node: &[u8], is_leaf: bool, fill: Fill) -> Result<Vec<Piece<'_>>, Error> {
    let items = Vec::from_iter(items(node));
    if items.last().is_none_or(|last| last.span.end < node.len()) {
        return Err(Error::Damaged);
    }
    let least = if is_leaf { 1 } else { 2 };
    let enough = if fill == Fill::Evenly { node.len() / node.len().div_ceil(NODE_BYTES) } else { NODE_BYTES };
    let (mut starts, mut piece_items, mut piece_bytes) = (vec![0], 0, 0);
    for taken in 0..items.len() {
        let left = items.len() - taken;
        let (next, start) = if fill == Fill::FromLast { (left - 1, left) } else { (taken, taken) };
        let bytes = items[next].span.len();
        if piece_items >= least
            && left >= least
            && (piece_bytes >= enough || piece_bytes + bytes > NODE_BYTES)
        {
            starts.push(start);
            (piece_items, piece_bytes) = (0, 0);
        }
        (piece_items, piece_bytes) = (piece_items + 1, piece_bytes + bytes);
    }
    starts.push(items.len());
    starts.sort_unstable();
    let piece = |&[start, end]: &[usize; 2]| {
        let separator = match start {
            0 => &[][..],
            _ if is_leaf => shortest_between(items[start - 1].key, items[start].key),
            _ => items[start].key,
        };
        (separator, &node[items[start].span.start..items[end - 1].span.end])
    };
    Ok(starts.array_windows().map(piece).collect())
}

/// The shortest start of `after` that is greater than `before`.
fn shortest_between<'a>(before: &[u8], after: &'a [u8]) -> &'a [u8] {
    let shared = before.iter().zip(after).take_while(|(a, b)| a == b).count();
    &after[..after.len().min(shared + 1)]
}
