//! Changes forms, which any client may send, and headers and pages, which a restore brings in as they are.

use bytes::Bytes;
use futures::executor::block_on;
use gmu_engine::{Kind, Value};
use gmu_fuzz::{Rng, mutate, number, pick, within_memory};
use gmu_proto::stream::Record;
use gmu_proto::{form, hash, netstring};

use super::tests::{Store, key, sample, sorted};
use super::type_of;
use crate::{Collection, End, Error, Hash, List, Set, SortedSet, Stream, copy, renumber};

const KINDS: [Kind; 5] = [Kind::Hash, Kind::List, Kind::Set, Kind::SortedSet, Kind::Stream];
const FORM_WORDS: &[&[u8]] = &[
    b":",
    b",",
    b"0",
    b"1",
    b"9",
    b"-",
    b"e",
    b"0:,",
    b"1:1,",
    b"3:nan,",
    b"4:-inf,",
    b"18446744073709551615:",
];
/// Numbers as pages hold them: small ones, and the largest of 32, 63 and 64 bits.
const PAGE_WORDS: &[&[u8]] = &[
    b"\0",
    b"\x01",
    b"\x02",
    b"\x7f",
    b"\x80",
    b"\xff\xff\xff\xff\x0f",
    b"\xff\xff\xff\xff\xff\xff\xff\xff\x7f",
    b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
];
const MOST_BYTES: usize = 4 << 20;

#[test]
fn a_changed_form_is_refused_or_stored_with_all_its_elements() {
    gmu_fuzz::run(1, |rng| {
        let (kind, mut first, mut second) = (*pick(&KINDS, rng), Store::default(), Store::default());
        let form = mutate(&sample(kind, rng.u64(1..6)), FORM_WORDS, rng);
        let is_stored = || form::check(type_of(kind), &form).is_ok() && first.add(kind, &form).is_ok();
        if !within_memory(MOST_BYTES, is_stored) {
            return false;
        }
        let whole = first.whole().unwrap();
        match kind {
            Kind::Set => assert_eq!(sorted(kind, &whole), sorted(kind, &form)),
            // A score has many spellings, and a stream's records replace each other.
            Kind::SortedSet => assert_eq!(sorted(kind, &whole).len(), sorted(kind, &form).len()),
            Kind::Stream => {}
            _ => assert_eq!(whole, form),
        }
        second.add(kind, &whole).unwrap();
        assert_eq!(second.whole().unwrap(), whole);
        true
    });
}

/// Searches a collection, and removes a part of it.
async fn search_and_shrink(store: &mut Store, header: Value, rng: &mut Rng) -> Result<(), Error> {
    let names =
        Vec::from_iter((0..20).map(|_| Bytes::from(format!("{}{}", pick(&["", "n"], rng), rng.u16(..600)))));
    let (kind, header, start) = (header.kind, Some(header), rng.u64(..600));
    let (ranks, cursor) = (start..start + rng.u64(..600), number(rng));
    match kind {
        Kind::List => {
            let mut list = List::open(key(), header)?;
            list.cut(store, ranks).await?;
            list.pop(store, End::Last, start).await?;
            list.close()
        }
        Kind::Set => {
            let mut set = Set::open(key(), header)?;
            set.pick(store, &Vec::from_iter(set.len().checked_sub(1))).await?;
            set.scan(store, cursor, start).await?;
            set.remove(store, &names).await?;
            set.close()
        }
        Kind::SortedSet => {
            let mut set = SortedSet::open(key(), header)?;
            set.scan(store, cursor, start).await?;
            set.take(store, ranks).await?;
            set.close()
        }
        Kind::Stream => {
            let mut stream = Stream::open(key(), header)?;
            stream.trim(store, start).await?;
            stream.remove_consumer(store, b"g", b"ann").await?;
            stream.remove_group(store, b"g").await?;
            stream.close()
        }
        _ => {
            let mut hash = Hash::open(key(), header)?;
            hash.scan(store, cursor, start).await?;
            hash.remove(store, &names).await?;
            hash.close()
        }
    };
    Ok(())
}

/// Pages have no checksum of their own, so other elements may come out. The node must only survive them.
#[test]
fn every_use_of_a_changed_header_or_page_ends_within_bounds() {
    let stores = KINDS.map(|kind| {
        [3, 600].map(|count| {
            let mut store = Store::default();
            store.add(kind, &sample(kind, count)).unwrap();
            store
        })
    });
    gmu_fuzz::run(4, |rng| {
        let place = rng.usize(..KINDS.len());
        let (kind, mut store) = (KINDS[place], pick(&stores[place], rng).clone());
        let changed = if rng.bool() { key() } else { rng.choice(store.0.keys()).unwrap().clone() };
        let value = store.0.get_mut(&changed).unwrap();
        let mut bytes = mutate(&value.bytes, PAGE_WORDS, rng);
        if changed != key() {
            // A page of another length is refused unread.
            bytes.resize(value.bytes.len(), 0);
        }
        value.bytes = bytes.into();
        within_memory(MOST_BYTES, || {
            let header = store.0[&key()].clone();
            let outcomes = [
                renumber((key(), Some(header.clone())), 1).is_ok(),
                block_on(copy(&mut store, header.clone(), key())).is_ok(),
                block_on(search_and_shrink(&mut store, header, rng)).is_ok(),
                store.whole().is_ok(),
                store.add(kind, &growth(kind)).is_ok(),
            ];
            !outcomes.contains(&false)
        })
    });
}

/// A form that fits any sample of its kind, and splits a page.
fn growth(kind: Kind) -> Vec<u8> {
    let (mut form, large) = (Vec::new(), [b'x'; 2000]);
    match kind {
        Kind::Stream => Record::Entry { id: (9999, 0), fields: vec![b"f", &large] }.push_to(&mut form),
        Kind::List | Kind::Set => netstring::push(&mut form, &large),
        _ => hash::push(&mut form, &large, b"7"),
    }
    form
}
