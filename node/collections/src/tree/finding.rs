//! Reads a tree. What needs many pages reads them a level at a time, so it waits for few replies.

use std::ops::Range;

use bytes::Bytes;

use super::node::{Child, children, items};
use super::{Pair, Tree};
use crate::{Error, Source};

/// Tiny items take many times their stored size once they are read, so their number has a limit of its own.
const LONGEST_SLICE: u64 = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Target<'a> {
    Key(&'a [u8]),
    Rank(u64),
}

/// A node that has been reached.
pub struct Reached {
    pub node: Bytes,
    /// The rank of its first item.
    pub first_rank: u64,
    /// Which of the targets led to it.
    targets: Range<usize>,
}

impl Target<'_> {
    /// Whether it comes before the child that has this separator, and this rank for its first item.
    pub fn precedes(self, separator: &[u8], first_rank: u64) -> bool {
        match self {
            Self::Key(key) => key < separator,
            Self::Rank(rank) => rank < first_rank,
        }
    }
}

impl Tree {
    /// The value of each key.
    pub async fn get_many(
        &self,
        source: &mut impl Source,
        keys: &[Vec<u8>],
    ) -> Result<Vec<Option<Bytes>>, Error> {
        let mut order = Vec::from_iter(0..keys.len());
        order.sort_unstable_by_key(|&place| &keys[place]);
        let targets = Vec::from_iter(order.iter().map(|&place| Target::Key(&keys[place])));
        let mut values = vec![None; keys.len()];
        for Reached { node, targets, .. } in self.leaves(source, &targets).await? {
            let mut items = items(&node).peekable();
            for &place in &order[targets] {
                let key = &keys[place][..];
                while items.next_if(|item| item.key < key).is_some() {}
                values[place] = items.peek().filter(|it| it.key == key).map(|it| node.slice_ref(it.value));
            }
        }
        Ok(values)
    }

    pub async fn get(&self, source: &mut impl Source, key: Vec<u8>) -> Result<Option<Bytes>, Error> {
        Ok(self.get_many(source, &[key]).await?.pop().flatten())
    }

    /// How many items have a lesser key.
    pub async fn rank(&self, source: &mut impl Source, key: &[u8]) -> Result<u64, Error> {
        let leaf = self.leaves(source, &[Target::Key(key)]).await?.pop().ok_or(Error::Damaged)?;
        Ok(leaf.first_rank + items(&leaf.node).take_while(|item| item.key < key).count() as u64)
    }

    /// The ranks of the items whose keys start with these bytes.
    pub async fn ranks_of(&self, source: &mut impl Source, prefix: &[u8]) -> Result<Range<u64>, Error> {
        let end = match prefix.iter().rposition(|&byte| byte < u8::MAX) {
            Some(last) => self.rank(source, &[&prefix[..last], &[prefix[last] + 1]].concat()).await?,
            None => self.len,
        };
        Ok(self.rank(source, prefix).await?..end)
    }

    /// The items with these ranks, which may repeat and must exist.
    pub async fn pick(&self, source: &mut impl Source, ranks: &[u64]) -> Result<Vec<Pair>, Error> {
        let mut order = Vec::from_iter(0..ranks.len());
        order.sort_unstable_by_key(|&place| ranks[place]);
        let targets = Vec::from_iter(order.iter().map(|&place| Target::Rank(ranks[place])));
        let mut pairs = vec![Pair::default(); ranks.len()];
        for Reached { node, first_rank, targets } in self.leaves(source, &targets).await? {
            let items = Vec::from_iter(items(&node));
            for &place in &order[targets] {
                let item = items.get((ranks[place] - first_rank) as usize).ok_or(Error::Damaged)?;
                pairs[place] = (node.slice_ref(item.key), node.slice_ref(item.value));
            }
        }
        Ok(pairs)
    }

    /// The items with these ranks, as far as there are any.
    pub async fn slice(&self, source: &mut impl Source, ranks: Range<u64>) -> Result<Vec<Pair>, Error> {
        let count = ranks.end.min(self.len).saturating_sub(ranks.start);
        if count == 0 {
            return Ok(Vec::new());
        } else if count > LONGEST_SLICE {
            return Err(gmu_engine::Error::TransactionTooLarge.into());
        }
        let (mut nodes, mut first_rank) = (vec![self.root.clone()], 0);
        for _ in 0..self.height {
            let (mut wanted, mut rank) = (Vec::new(), first_rank);
            for child in nodes.iter().flat_map(|node| children(node)) {
                let child = child?;
                if rank >= ranks.end {
                    break;
                }
                rank += child.count;
                if rank <= ranks.start { first_rank = rank } else { wanted.push(child) }
            }
            nodes = self.pages.read(source, &wanted).await?;
        }
        let all = nodes.iter().flat_map(|node| items(node).map(move |item| (node, item)));
        let wanted = all.skip((ranks.start - first_rank) as usize).take(count as usize);
        let pairs =
            Vec::from_iter(wanted.map(|(node, item)| (node.slice_ref(item.key), node.slice_ref(item.value))));
        if pairs.len() as u64 == count { Ok(pairs) } else { Err(Error::Damaged) }
    }

    /// The leaves that these targets lead to. They must be in order.
    pub(super) async fn leaves(
        &self,
        source: &mut impl Source,
        targets: &[Target<'_>],
    ) -> Result<Vec<Reached>, Error> {
        let mut level = vec![Reached { node: self.root.clone(), first_rank: 0, targets: 0..targets.len() }];
        for _ in 0..self.height {
            let (mut wanted, mut below) = (Vec::new(), Vec::new());
            for branch in &level {
                branch.share_out(targets, &mut wanted, &mut below)?;
            }
            let nodes = self.pages.read(source, &wanted).await?;
            below.iter_mut().zip(nodes).for_each(|(reached, node)| reached.node = node);
            level = below;
        }
        Ok(level)
    }

    /// Every page below a node, which has this many levels of them. It reads no leaf.
    pub(super) async fn descendants(
        &self,
        source: &mut impl Source,
        node: Bytes,
        levels: usize,
    ) -> Result<Vec<Child>, Error> {
        let (mut all, mut branches) = (Vec::new(), vec![node]);
        for levels_left in (0..levels).rev() {
            let level = branches.iter().flat_map(|node| children(node)).collect::<Result<Vec<_>, _>>()?;
            if levels_left > 0 {
                branches = self.pages.read(source, &level).await?;
            }
            all.extend(level);
        }
        Ok(all)
    }
}

impl Reached {
    /// Lists the children of this branch that its targets lead to. Their nodes are left empty.
    fn share_out(&self, all: &[Target], wanted: &mut Vec<Child>, below: &mut Vec<Self>) -> Result<(), Error> {
        let (mut items, mut left, mut first_rank) =
            (items(&self.node).peekable(), self.targets.clone(), self.first_rank);
        while !left.is_empty() {
            let child = items.next().ok_or(Error::Damaged)?.child()?;
            let next_rank = first_rank + child.count;
            let taken = match items.peek() {
                Some(next) => {
                    all[left.clone()].partition_point(|target| target.precedes(next.key, next_rank))
                }
                None => left.len(),
            };
            if taken > 0 {
                wanted.push(child);
                below.push(Self { node: Bytes::new(), first_rank, targets: left.start..left.start + taken });
            }
            (left.start, first_rank) = (left.start + taken, next_rank);
        }
        Ok(())
    }
}
