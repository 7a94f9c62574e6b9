//! A store in memory for the tests, and the tests that span the types.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures::executor::block_on;
use gmu_engine::{Deadline, Key, Kind, Stored, Value, VersionId};

use crate::*;

#[derive(Default)]
pub struct Store {
    pub values: BTreeMap<Key, Value>,
    pub pages_read: usize,
}

impl Source for Store {
    async fn read(&mut self, keys: &[Key]) -> Result<Vec<Option<Stored>>, gmu_engine::Error> {
        self.pages_read += keys.len();
        let stored = |value: &Value| Stored { value: value.clone(), version: VersionId(1) };
        Ok(keys.iter().map(|key| self.values.get(key).map(stored)).collect())
    }
}

impl Store {
    pub fn open<C: Collection>(&self, name: &str) -> C {
        C::open(key(name), self.values.get(&key(name)).cloned()).unwrap()
    }

    /// Says how many bytes were written.
    pub fn apply(&mut self, writes: Vec<Write>) -> usize {
        let bytes =
            writes.iter().filter_map(|(_, value)| value.as_ref()).map(|value| value.bytes.len()).sum();
        for (key, value) in writes {
            match value {
                Some(value) => self.values.insert(key, value),
                None => self.values.remove(&key),
            };
        }
        bytes
    }
}

pub fn key(name: &str) -> Key {
    Key::new(name.as_bytes()).unwrap()
}

fn numbers(count: u64) -> Vec<Bytes> {
    (0..count).map(|number| format!("element:{number}").into()).collect()
}

fn list_of(store: &mut Store, name: &str, elements: &[Bytes]) {
    let mut list: List = store.open(name);
    block_on(list.push(store, End::Last, elements)).unwrap();
    store.apply(list.close());
}

#[test]
fn an_operation_on_a_large_set_touches_few_pages() {
    let mut store = Store::default();
    let mut set: Set = store.open("set");
    block_on(set.add(&mut store, &numbers(200_000))).unwrap();
    store.apply(set.close());

    let mut set: Set = store.open("set");
    assert_eq!(block_on(set.add(&mut store, &["one more".into()])), Ok(1));
    assert_eq!(store.pages_read, 2);
    assert!(store.apply(set.close()) < 8 << 10);
}

#[test]
fn a_queue_leaves_full_pages_behind_at_either_end() {
    for end in [End::First, End::Last] {
        let (mut store, elements) = (Store::default(), numbers(5000));
        for element in elements.chunks(1) {
            let mut list: List = store.open("list");
            block_on(list.push(&mut store, end, element)).unwrap();
            store.apply(list.close());
        }
        let bytes: usize = elements.iter().map(|element| element.len() + 2).sum();
        assert!(store.values.len() <= bytes / 2000 + 3, "{} keys", store.values.len());
    }
}

#[test]
fn a_push_does_not_write_a_large_neighbour_again() {
    let (mut store, large) = (Store::default(), [Bytes::from(vec![7; 1 << 20])]);
    list_of(&mut store, "list", &large);
    for end in [End::First, End::Last] {
        let mut list: List = store.open("list");
        block_on(list.push(&mut store, end, &["small".into()])).unwrap();
        assert!(store.apply(list.close()) < 1000);
    }
}

#[test]
fn a_read_past_the_limits_is_refused_before_any_leaf_is_read() {
    let mut store = Store::default();
    (0..3).for_each(|_| list_of(&mut store, "list", &vec![Bytes::from(vec![7; 1 << 20]); 7]));
    let (list, read_before): (List, _) = (store.open("list"), store.pages_read);
    assert_eq!(block_on(list.slice(&mut store, 0..21)), Err(gmu_engine::Error::TransactionTooLarge.into()));
    assert_eq!(store.pages_read, read_before);
}

#[test]
fn a_copy_has_pages_of_its_own_and_a_rename_keeps_them() {
    let mut store = Store::default();
    list_of(&mut store, "a", &numbers(30_000));
    let value = store.values[&key("a")].clone();
    let writes = block_on(copy(&mut store, value.clone(), key("b"))).unwrap();
    store.apply(writes);
    let writes = rename(value.clone(), key("c"));
    assert_eq!(writes.len(), 2);
    store.apply(writes);
    store.values.remove(&key("a"));
    assert_eq!(store.values[&Id::of(&value).unwrap().owner_key()].bytes, key("c").encoded());

    for name in ["c", "b"] {
        let mut list: List = store.open(name);
        assert_eq!(block_on(list.pop(&mut store, End::First, u64::MAX)).unwrap(), numbers(30_000));
        store.apply(list.close());
    }
    assert_eq!(store.values.len(), 0);
}

#[test]
fn a_missing_page_is_reported() {
    let mut store = Store::default();
    list_of(&mut store, "list", &numbers(1000));
    let first_page = Id::of(&store.values[&key("list")]).unwrap().page_key(0, 0);
    store.values.remove(&first_page);
    assert_eq!(block_on(store.open::<List>("list").slice(&mut store, 0..1)), Err(Error::Damaged));
}

#[test]
fn a_flat_hash_keeps_its_order_and_its_deadline_as_it_grows() {
    let (mut store, deadline) = (Store::default(), Some(Deadline::at(5)));
    store.values.insert(key("hash"), Value { bytes: "1:z,1:1,1:a,1:2,".into(), kind: Kind::Hash, deadline });
    let mut expected = vec![(Bytes::from("z"), Bytes::from("new")), ("a".into(), "2".into())];
    for field in numbers(300).into_iter().chain(["z".into()]) {
        let mut hash: Hash = store.open("hash");
        if block_on(hash.set(&mut store, &[[field.clone(), "new".into()]])) == Ok(1) {
            expected.push((field, "new".into()));
        }
        block_on(hash.outgrow_flat_form(&mut store)).unwrap();
        store.apply(hash.close());
    }
    assert_eq!(
        (store.values[&key("hash")].kind, store.values[&key("hash")].deadline),
        (Kind::PagedHash, deadline)
    );
    assert_eq!(block_on(store.open::<Hash>("hash").all(&mut store)).unwrap(), expected);
}

#[test]
fn a_scan_gives_every_member_that_stays_while_others_come_and_go() {
    // So many that some share a hash.
    let (mut store, staying) = (Store::default(), numbers(150_000));
    let mut set: Set = store.open("set");
    block_on(set.add(&mut store, &staying)).unwrap();
    let (mut cursor, mut seen) = (0, Vec::new());
    for step in 1.. {
        let (next, members) = block_on(set.scan(&mut store, cursor, 97)).unwrap();
        seen.extend(members.into_iter().filter(|member| member.starts_with(b"element")));
        block_on(set.add(&mut store, &[format!("passing:{step}").into()])).unwrap();
        block_on(set.remove(&mut store, &[format!("passing:{}", step / 2).into()])).unwrap();
        cursor = next;
        if cursor == 0 {
            break;
        }
    }
    let mut expected = staying;
    [&mut seen, &mut expected].into_iter().for_each(|members| members.sort());
    assert!(seen == expected);
}

#[test]
fn scores_sort_as_numbers_and_minus_zero_keeps_its_sign() {
    let scores = [f64::NEG_INFINITY, -1e300, -1.0, -5e-324, 0.0, -0.0, 0.0, 5e-324, 2.5, f64::INFINITY];
    let members = Vec::from_iter(numbers(10).into_iter().zip(scores));
    let (mut set, store): (SortedSet, _) = (Store::default().open("zset"), &mut Store::default());
    block_on(set.add_new(store, members.iter().rev().cloned().collect())).unwrap();
    assert_eq!(format!("{:?}", block_on(set.slice(store, 0..10)).unwrap()), format!("{members:?}"));
    assert_eq!((block_on(set.rank(store, b"", 0.0)), block_on(set.rank_after(store, -0.0))), (Ok(4), Ok(7)));
    assert_eq!(block_on(set.rank_after(store, f64::INFINITY)), Ok(10));
}

/// Disks and other nodes hold these bytes, so they must never change.
#[test]
fn the_stored_bytes_are_pinned() {
    let store = &mut Store::default();
    let header = |writes: Vec<Write>| writes[0].1.clone().unwrap().bytes;
    let (mut set, mut sorted, mut stream): (Set, SortedSet, Stream) =
        (store.open("a"), store.open("a"), store.open("a"));
    let id = EntryId { millis: 300, sequence: 1 };
    let pending = Pending { id, consumer: "c".into(), delivered_unix_millis: 9, deliveries: 2 };
    block_on(async {
        set.add(store, &["m".into()]).await?;
        sorted.add_new(store, vec![("m".into(), 1.5)]).await?;
        stream.append(store, &[(id, vec!["f".into(), "v".into()])]).await?;
        stream.set_group(store, &Group { name: "g".into(), last_id: id, read: Some(1) }).await?;
        stream.set_consumer(store, b"g", &Consumer { name: "c".into(), seen_unix_millis: 9 }).await?;
        stream.change_pending(store, b"g", &[], &[pending]).await
    })
    .unwrap();
    assert_eq!(header(set.close()), b"\0\x01\0\0\x07\x05A\x8cW\xfcm\0\0\0\0\0"[..]);
    let by_score = b"\x01\0\0\x0b\x09\xbf\xf8\0\0\0\0\0\0m\0";
    let by_member = b"\x01\0\0\x0f\x05A\x8cW\xfcm\x08\x3f\xf8\0\0\0\0\0\0";
    assert_eq!(header(sorted.close()), [&b"\0"[..], by_score, by_member].concat());
    let parts: [&[u8]; 7] = [
        b"\0\x01\0\0\x0a\x05\x02\x01\x2c\x01\x01\x03\x01\x01v",
        b"\x04\0\0\x2a",
        b"\x04c\x01gc\x01\x09",
        b"\x02gg\x06\x02\x01\x2c\x01\x01\x01",
        b"\x08p\x01g\x02\x01\x2c\x01\x01\x03\x09\x02c",
        b"\x0aq\x01g\x01c\x02\x01\x2c\x01\x01\0",
        b"\x02\x01\x2c\x01\x01\0\0\x01\x01f",
    ];
    assert_eq!(header(stream.close()), parts.concat());

    list_of(store, "a", &vec![Bytes::from(vec![b'x'; 1500]); 2]);
    let (value, id) = (&store.values[&key("a")], Id::of(&store.values[&key("a")]).unwrap());
    assert_eq!(value.bytes[..14], [&[13, key("a").partition().0], id.owner_key().as_bytes()].concat());
    assert_eq!(value.bytes[14..], b"\x02\x01\x02\x0c\0\x04\x01\0\xdf\x0b\0\x04\x01\x01\xdf\x0b\0\0\0\0"[..]);
    let second_page = [id.owner_key().as_bytes(), &[0, 0, 0, 0, 0, 0, 0, 1]].concat();
    assert!(
        store.values[&Key::of_page(key("a").partition().0, &second_page)].bytes.starts_with(b"\0\xdc\x0bxx")
    );
}
