//! Compares trees with plain models, through random changes. `GMU_TREE_SEEDS=5000` runs more seeds.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use fastrand::Rng;
use futures::executor::block_on;
use gmu_engine::{Key, Kind};

use super::node::{NODE_BYTES, count, items};
use super::{Changes, Pair, Tree};
use crate::header::Header;
use crate::tests::{Store, key};
use crate::{Error, Id};

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("GMU_TREE_SEEDS").map_or(24, |seeds| seeds.parse().unwrap())
}

/// Each seed has its own sizes. Long shared starts make long separators, and so deep trees.
struct Shape {
    shared_bytes: usize,
    value_bytes: usize,
    batch: usize,
}

impl Shape {
    fn new(random: &mut Rng) -> Self {
        let mut one_of = |sizes: [usize; 4]| sizes[random.usize(..4)];
        Self {
            shared_bytes: one_of([0, 0, 300, 2500]),
            value_bytes: one_of([2, 40, 400, 1500]),
            batch: one_of([2, 10, 60, 300]),
        }
    }

    fn key(&self, random: &mut Rng) -> Vec<u8> {
        let own = random.usize(..5);
        (0..self.shared_bytes + own)
            .map(|at| if at < self.shared_bytes { 7 } else { random.u8(..8) * 36 + 3 })
            .collect()
    }

    fn value(&self, random: &mut Rng) -> Bytes {
        let most = if random.u8(..50) == 0 { 3 * NODE_BYTES } else { self.value_bytes };
        vec![random.u8(..); random.usize(..most)].into()
    }

    fn ranks(&self, random: &mut Rng, len: usize) -> std::ops::Range<usize> {
        let count =
            if random.u8(..25) == 0 { random.usize(..=len) } else { random.usize(..self.batch).min(len) };
        let start = [0, len - count, random.usize(..=len - count)][random.usize(..3)];
        start..start + count
    }
}

fn open(store: &Store) -> Header {
    Header::open(Kind::List, key("tree"), store.values.get(&key("tree")).cloned()).unwrap()
}

/// Checks the counts and the sizes below a node, and collects its pages.
fn check_node(store: &Store, node: &[u8], levels: usize, id: Option<Id>, pages: &mut BTreeSet<Key>) {
    for item in items(node).filter(|_| levels > 0) {
        let child = item.child().unwrap();
        let key = id.unwrap().page_key(0, child.page);
        let below = &store.values[&key].bytes;
        assert!(pages.insert(key) && child.count > 0);
        assert_eq!((below.len(), count(below, levels == 1)), (child.bytes, Ok(child.count)));
        assert!(levels > 1 || below.len() <= NODE_BYTES || child.count == 1);
        check_node(store, below, levels - 1, id, pages);
    }
}

/// Stores the tree, checks that the store has exactly its pages, and opens it again.
fn stored(store: &mut Store, header: Header) -> Header {
    store.apply(header.close());
    let (header, id) = (open(store), store.values.get(&key("tree")).and_then(Id::of));
    let Tree { root, height, len, .. } = &header.elements;
    let mut keys =
        BTreeSet::from_iter(id.map(Id::owner_key).into_iter().chain((*len > 0).then(|| key("tree"))));
    check_node(store, root, *height, id, &mut keys);
    assert!(keys.iter().eq(store.values.keys()), "a page is orphaned");
    assert!(root.len() <= NODE_BYTES && *height <= 14 && count(root, *height == 0) == Ok(*len));
    header
}

async fn check_ranks(tree: &Tree, store: &mut Store, random: &mut Rng, model: &[Pair]) -> Result<(), Error> {
    assert_eq!(tree.len(), model.len() as u64);
    let start = random.usize(..=model.len());
    let end = start + random.usize(..400);
    assert!(tree.slice(store, start as u64..end as u64).await? == model[start..end.min(model.len())]);
    let ranks = Vec::from_iter((0..model.len().min(9)).map(|_| random.u64(..tree.len())));
    assert!(tree.pick(store, &ranks).await?.iter().eq(ranks.iter().map(|&rank| &model[rank as usize])));
    Ok(())
}

/// Empties the tree, which must leave nothing in the store.
async fn check_end(store: &mut Store, mut header: Header, model: &[Pair]) -> Result<(), Error> {
    assert!(header.elements.slice(store, 0..u64::MAX).await? == model);
    header.elements.cut(store, 0..u64::MAX).await?;
    stored(store, header);
    assert_eq!(store.values.len(), 0);
    Ok(())
}

async fn run_with_keys(random: &mut Rng) -> Result<usize, Error> {
    let (shape, store, mut model) =
        (Shape::new(random), &mut Store::default(), BTreeMap::<Bytes, Bytes>::new());
    let (mut header, mut tallest) = (open(store), 0);
    for step in 0..120 {
        let tree = &mut header.elements;
        if random.u8(..5) == 0 {
            let ranks = shape.ranks(random, model.len());
            tree.cut(store, ranks.start as u64..ranks.end as u64).await?;
            model = model
                .into_iter()
                .enumerate()
                .filter(|(rank, _)| !ranks.contains(rank))
                .map(|it| it.1)
                .collect();
        } else {
            let (puts_in_ten, len_before) = (if step / 40 == 1 { 1 } else { 9 }, model.len() as i64);
            let change =
                |_| (shape.key(random), (random.u8(..10) < puts_in_ten).then(|| shape.value(random)));
            let changes = Changes::from_iter((0..shape.batch).map(change));
            for (key, value) in changes.clone() {
                match value {
                    Some(value) => model.insert(key.into(), value),
                    None => model.remove(&key[..]),
                };
            }
            assert_eq!(tree.update(store, changes).await?, model.len() as i64 - len_before);
        }
        let keys = Vec::from_iter((0..20).map(|_| shape.key(random)));
        let values = tree.get_many(store, &keys).await?;
        assert!(values.iter().map(Option::as_ref).eq(keys.iter().map(|key| model.get(&key[..]))));
        let before = model.keys().filter(|key| key[..] < keys[0][..]).count() as u64;
        let within = model.keys().filter(|key| key.starts_with(&keys[0])).count() as u64;
        assert_eq!(tree.ranks_of(store, &keys[0]).await?, before..before + within);
        check_ranks(tree, store, random, &Vec::from_iter(model.clone())).await?;
        tallest = tallest.max(tree.height);
        if random.bool() {
            header = stored(store, header);
        }
    }
    check_end(store, header, &Vec::from_iter(model)).await.map(|()| tallest)
}

async fn run_with_ranks(random: &mut Rng) -> Result<usize, Error> {
    let (shape, store, mut model) = (Shape::new(random), &mut Store::default(), Vec::<Pair>::new());
    let (mut header, mut tallest) = (open(store), 0);
    for step in 0..150 {
        let (tree, ranks) = (&mut header.elements, shape.ranks(random, model.len()));
        if random.u8(..10) < if step / 50 == 1 { 7 } else { 3 } {
            tree.cut(store, ranks.start as u64..ranks.end as u64).await?;
            model.drain(ranks);
        } else {
            let rank = if random.bool() { ranks.start } else { ranks.end };
            let values = Vec::from_iter((0..random.usize(1..shape.batch)).map(|_| shape.value(random)));
            tree.insert(store, rank as u64, &values).await?;
            model.splice(rank..rank, values.into_iter().map(|value| (Bytes::new(), value)));
        }
        check_ranks(tree, store, random, &model).await?;
        tallest = tallest.max(tree.height);
        if random.bool() {
            header = stored(store, header);
        }
    }
    check_end(store, header, &model).await.map(|()| tallest)
}

fn tallest_of(run: impl AsyncFn(&mut Rng) -> Result<usize, Error>) -> Option<usize> {
    let height = |seed| {
        println!("seed {seed}");
        block_on(run(&mut Rng::with_seed(seed))).unwrap()
    };
    seeds().map(height).max()
}

#[test]
fn a_tree_with_keys_acts_as_a_sorted_map() {
    assert!(tallest_of(run_with_keys) >= Some(4));
}

#[test]
fn a_tree_without_keys_acts_as_a_vector() {
    assert!(tallest_of(run_with_ranks) >= Some(2));
}
