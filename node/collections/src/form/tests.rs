use std::collections::BTreeMap;

use futures::executor::block_on;
use gmu_engine::VersionId;
use gmu_engine::limits::MAX_VALUE_BYTES;
use gmu_proto::stream::Record;
use gmu_proto::{form, hash, netstring};

use super::*;
use crate::encoding::{push_number, push_string};

#[derive(Clone, Default)]
pub struct Store(pub BTreeMap<Key, Value>);

impl Source for Store {
    async fn read(&mut self, keys: &[Key]) -> Result<Vec<Option<Stored>>, Error> {
        let stored = |value: &Value| Stored { value: value.clone(), version: VersionId(1) };
        Ok(keys.iter().map(|key| self.0.get(key).map(stored)).collect())
    }
}

pub fn key() -> Key {
    Key::new(b"key").unwrap()
}

impl Store {
    pub fn add(&mut self, kind: Kind, form: &[u8]) -> Result<(), Error> {
        assert_eq!(form::check(type_of(kind), form), Ok(()));
        let (old, new) = (self.0.get(&key()).cloned(), Value { kind, ..form.to_vec().into() });
        for (key, value) in block_on(adding::add(self, key(), old, &new))? {
            match value {
                Some(value) => self.0.insert(key, value),
                None => self.0.remove(&key),
            };
        }
        Ok(())
    }

    pub fn whole(&mut self) -> Result<Vec<u8>, Error> {
        let header = self.0[&key()].clone();
        block_on(whole(self, &header)).map(|value| value.bytes.to_vec())
    }

    fn parts(&mut self) -> Vec<Vec<u8>> {
        let (mut reader, mut parts) = (Reader::open(&self.0[&key()]).unwrap(), Vec::new());
        loop {
            let (part, has_more) = block_on(reader.next_part(self)).unwrap();
            parts.push(part.to_vec());
            if !has_more {
                return parts;
            }
        }
    }
}

fn stream_of(records: impl IntoIterator<Item = Record<'static>>) -> Vec<u8> {
    let mut form = Vec::new();
    records.into_iter().for_each(|record| record.push_to(&mut form));
    form
}

fn entry(millis: u64) -> Record<'static> {
    Record::Entry { id: (millis, 0), fields: vec![b"field", b"value"] }
}

fn pending(millis: u64) -> Record<'static> {
    Record::Pending {
        group: b"g",
        id: (millis, 0),
        consumer: b"ann",
        delivered_unix_millis: 5,
        deliveries: 2,
    }
}

pub fn sample(kind: Kind, count: u64) -> Vec<u8> {
    let mut form = Vec::new();
    match kind {
        Kind::Stream => {
            let between = [
                Record::Counters {
                    last_id: (count + 9, 0),
                    last_deleted_id: (count + 1, 0),
                    added: 2 * count,
                },
                Record::Group { name: b"g", last_id: (count, 0), read: Some(count) },
                Record::Consumer { group: b"g", name: b"ann", seen_unix_millis: 7 },
            ];
            return stream_of((1..=count).map(entry).chain(between).chain((1..=count).map(pending)));
        }
        Kind::List | Kind::Set => {
            (0..count).for_each(|it| netstring::push(&mut form, it.to_string().as_bytes()))
        }
        _ => (0..count)
            .for_each(|it| hash::push(&mut form, format!("n{it}").as_bytes(), it.to_string().as_bytes())),
    }
    form
}

pub fn sorted(kind: Kind, form: &[u8]) -> Vec<&[u8]> {
    let mut records = Vec::from_iter(form::records(type_of(kind), form));
    records.sort_unstable();
    records
}

#[test]
fn a_form_comes_back_whole_and_its_parts_make_the_same_collection() {
    for kind in [Kind::Hash, Kind::List, Kind::Set, Kind::SortedSet, Kind::Stream] {
        for count in [1, 2048, 2049, 5000] {
            let (form, mut first, mut second) = (sample(kind, count), Store::default(), Store::default());
            first.add(kind, &form).unwrap();
            let (whole, parts) = (first.whole().unwrap(), first.parts());
            assert!(if kind == Kind::Set {
                sorted(kind, &whole) == sorted(kind, &form)
            } else {
                whole == form
            });
            let records = form::records(type_of(kind), &form).count();
            assert_eq!(parts.len(), if kind == Kind::Hash { 1 } else { records.div_ceil(2048) }, "{kind:?}");
            parts.iter().for_each(|part| second.add(kind, part).unwrap());
            assert!(second.whole().unwrap() == whole, "{kind:?} of {count}");
        }
    }
}

#[test]
fn a_hash_is_whole_up_to_the_limit_and_in_parts_beyond_it() {
    let (mut store, mut form) = (Store::default(), sample(Kind::Hash, 200));
    let filling = MAX_VALUE_BYTES - form.len() - "1:x,8000000:,".len();
    hash::push(&mut form, b"x", &vec![b'x'; filling]);
    store.add(Kind::Hash, &form).unwrap();
    assert!(
        form.len() == MAX_VALUE_BYTES && store.whole().unwrap() == form && store.parts() == [form.clone()]
    );

    store.add(Kind::Hash, b"0:,0:,").unwrap();
    form.extend_from_slice(b"0:,0:,");
    assert_eq!(store.whole(), Err(Error::CollectionTooLarge));
    let parts = store.parts();
    assert!(parts.iter().all(|part| part.len() <= MAX_VALUE_BYTES));
    assert!(sorted(Kind::Hash, &parts.concat()) == sorted(Kind::Hash, &form));
}

#[test]
fn large_elements_are_read_a_few_at_a_time() {
    let (mut store, mut form) = (Store::default(), Vec::new());
    netstring::push(&mut form, &vec![7; 3 << 20]);
    (0..7).for_each(|_| store.add(Kind::List, &form).unwrap());
    assert!(store.parts() == vec![form; 7]);
}

#[test]
fn a_form_that_does_not_fit_changes_nothing() {
    let (mut store, form) = (Store::default(), sample(Kind::Stream, 3));
    store.add(Kind::Stream, &form).unwrap();
    for record in [
        entry(12),
        Record::Counters { last_id: (11, 0), last_deleted_id: (0, 0), added: 9 },
        Record::Counters { last_id: (12, 0), last_deleted_id: (0, 0), added: 2 },
        Record::Consumer { group: b"other", name: b"ann", seen_unix_millis: 0 },
        Record::Pending {
            group: b"g",
            id: (1, 0),
            consumer: b"bob",
            delivered_unix_millis: 0,
            deliveries: 1,
        },
    ] {
        assert_eq!(store.add(Kind::Stream, &stream_of([record])), Err(Error::Misfit));
    }
    assert_eq!(store.add(Kind::List, b"1:a,"), Err(Error::Misfit));
    assert_eq!(store.whole(), Ok(form));
}

#[test]
fn a_cache_of_the_first_release_gets_a_flat_hash_and_no_other_header() {
    for kind in [Kind::Hash, Kind::List, Kind::Set, Kind::SortedSet, Kind::Stream] {
        let (mut store, form) = (Store::default(), sample(kind, 1000));
        store.add(kind, &form).unwrap();
        let mut value = store.0[&key()].clone();
        let mut listed = Value { kind: value.kind, ..Value::default() };
        assert!(value.kind.is_header());
        assert_eq!(block_on(fit_first_version(&mut store, &mut value)), Ok(kind == Kind::Hash));
        assert!(kind != Kind::Hash || value == Value { kind, ..form.into() });
        assert!(block_on(fit_first_version(&mut store, &mut listed)) == Ok(true) && !listed.kind.is_header());
    }
}

/// A restore stores headers as they come. These ones made a node panic, loop for ever, or give too few elements.
#[test]
fn a_header_that_contradicts_itself_is_damaged() {
    let list = |numbers: [u64; 3], root: &[u8]| {
        let mut bytes = vec![0];
        numbers.into_iter().for_each(|number| push_number(&mut bytes, number));
        push_string(&mut bytes, root);
        bytes.extend([0; 4]);
        Store([(key(), Value { kind: Kind::List, ..bytes.into() })].into())
    };
    // Each has a length, a height and the number of its next page.
    let one_element = b"\0\x01a";
    assert_eq!(list([1, 0, 0], one_element).whole().unwrap(), b"1:a,");
    for numbers in [[2, 0, 0], [1 << 39, 0, 0], [u64::MAX, 0, 0], [1, 0, u64::MAX]] {
        assert_eq!(list(numbers, one_element).whole(), Err(Error::Damaged), "{numbers:?}");
    }
    assert_eq!(list([1, u64::MAX, 0], b"").whole(), Err(Error::Damaged));
    assert_eq!(list([1, 0, 0], &[0xff; 3000]).add(Kind::List, b"1:a,"), Err(Error::Damaged));
}
