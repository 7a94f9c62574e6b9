use proptest::prelude::*;

use super::certifier::hash;
use super::memory::Rule;
use super::*;
use crate::range::Range;

fn key(name: impl ToString) -> Key {
    Key::new(name.to_string().as_bytes()).unwrap()
}

/// The update with this count writes these keys, and its version is the count.
fn delivery(count: u64, keys: &[&str]) -> Delivery {
    Delivery {
        count,
        version: VersionId(count),
        writes: keys.iter().map(|name| (key(name), Some("v".into()))).collect(),
    }
}

/// As in the paper's Figure 2: the first owns x, and the second has nothing of it.
fn vnodes(count: u64, broken: Option<Rule>) -> [Memory; 2] {
    let mut vnodes = [(); 2].map(|()| Memory::new(1 << 20));
    vnodes[0].owned.insert(key("x").partition());
    for vnode in &mut vnodes {
        vnode.skip_to(count - 1);
        vnode.broken = broken;
        vnode.deliver(&delivery(count, &["x"]));
    }
    vnodes
}

fn version_at(memory: &Memory, at: u64) -> Option<u64> {
    memory.look_up(&key("x"), at).map(|fetched| fetched.stored.unwrap().version.0)
}

/// The execution gives the version that its last read finds, or none if that must wait or ask elsewhere.
fn assert_needed(rule: Rule, right: Option<u64>, wrong: u64, execution: fn(Option<Rule>) -> Option<u64>) {
    assert_eq!(execution(None), right);
    assert_eq!(execution(Some(rule)), Some(wrong));
}

#[test]
fn execution_1_an_owner_that_lags_does_not_answer() {
    assert_needed(Rule::One, None, 10, |broken| {
        let [owner, mut other] = vnodes(10, broken);
        other.deliver(&delivery(11, &["x"]));
        version_at(&owner, other.count())
    });
}

#[test]
fn execution_2_a_write_that_overtakes_a_reply_is_kept() {
    assert_needed(Rule::Two, Some(11), 10, |broken| {
        let [owner, mut other] = vnodes(10, broken);
        let (ticket, reply) = (other.begin_fetch(&key("x")), owner.look_up(&key("x"), 10));
        other.deliver(&delivery(11, &["x"]));
        other.end_fetch(&key("x"), ticket, 10, reply.as_ref());
        version_at(&other, 11)
    });
}

#[test]
fn execution_3_the_reply_of_an_owner_that_is_behind_is_not_cached() {
    assert_needed(Rule::Three, None, 8, |broken| {
        let [owner, mut other] = vnodes(8, broken);
        other.deliver(&delivery(9, &["x"]));
        other.deliver(&delivery(10, &["y"]));
        let (ticket, reply) = (other.begin_fetch(&key("x")), owner.look_up(&key("x"), 8));
        other.end_fetch(&key("x"), ticket, 8, reply.as_ref());
        version_at(&other, 9)
    });
}

#[test]
fn execution_4_collection_leaves_no_hole() {
    assert_needed(Rule::Four, Some(10), 9, |broken| {
        let [mut owner, _] = vnodes(9, broken);
        owner.deliver(&delivery(10, &["x"]));
        owner.collect_down_to(0);
        version_at(&owner, 10)
    });
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    /// Deliveries, fetches and their replies in any order, in a memory with room for a few versions.
    #[test]
    fn a_memory_never_gives_a_wrong_version(steps in prop::collection::vec((0..8_u8, 0..4_usize, 0..4_u64), 400)) {
        let (names, max_bytes) = (["a", "b", "c", "d"], 2000 + 4000 * steps[0].2);
        let (mut memory, mut written, mut fetches) = (Memory::new(max_bytes), Vec::new(), Vec::new());
        memory.owned.insert(key("a").partition());
        let truth = |written: &[usize], place, at: u64| {
            let version = written[..at as usize].iter().rposition(|&it| it == place).map(|count| count as u64 + 1);
            let next = written[at as usize..].iter().position(|&it| it == place);
            let stored = version.map(|version| Stored { value: "v".into(), version: VersionId(version) });
            Fetched { stored, valid_to: next.map_or(written.len() as u64, |ahead| at + ahead as u64) }
        };
        for (step, place, back) in steps {
            let (name, at) = (key(names[place]), memory.count().saturating_sub(back));
            match step {
                0 | 1 => written.push(place),
                2 | 3 => {
                    if let Some(&place) = written.get(memory.count() as usize) {
                        memory.deliver(&delivery(memory.count() + 1, &[names[place]]));
                    }
                }
                4 => fetches.push((memory.begin_fetch(&name), name.clone(), at, truth(&written, place, at))),
                5 | 6 if !fetches.is_empty() => {
                    let (ticket, name, at, fetched) = fetches.swap_remove(back as usize % fetches.len());
                    memory.end_fetch(&name, ticket, at, Some(&fetched));
                    prop_assert!(!fetches.is_empty() || memory.bytes() <= max_bytes);
                }
                7 if place == 0 && back == 0 => memory.skip_to(written.len() as u64),
                _ => {}
            }
            if let Some(found) = memory.look_up(&name, at) {
                let right = truth(&written, place, at);
                prop_assert!(found.stored == right.stored && found.valid_to <= right.valid_to);
            }
        }
    }
}

fn update(name: u64, snapshot: u64, reads: &[u64], writes: &[u64]) -> Update {
    let (reads, writes) = (reads.iter().map(|it| hash(&key(it))), writes.iter().map(|it| (key(it), None)));
    Update {
        version: VersionId(name),
        age: Age(0),
        snapshot,
        reads: reads.collect(),
        writes: writes.collect(),
    }
}

#[test]
fn certification_finds_conflicts_copies_and_snapshots_that_are_too_old() {
    let (mut certifier, mut stored) = (Certifier::new(0, Vec::new()), Vec::new());
    for name in 1..=70_000 {
        stored.push(postcard::to_stdvec(certifier.commit(&update(name, 0, &[], &[name]))).unwrap());
    }
    let window =
        stored[certifier.window_start() as usize..].iter().map(|set| postcard::from_bytes(set).unwrap());
    for certifier in [Certifier::new(70_000, window.collect()), certifier] {
        assert_eq!(certifier.check(&update(0, 69_000, &[69_000], &[1])), None);
        assert_eq!(certifier.check(&update(0, 69_000, &[5, 69_001], &[1])), Some(Verdict::Beaten(69_001)));
        assert_eq!(certifier.check(&update(5000, 4999, &[5000], &[5000])), Some(Verdict::Committed(5000)));
        assert_eq!(certifier.check(&update(4000, 3999, &[], &[4000])), Some(Verdict::TooOld));
    }
}

/// No two updates share a key, so every abort is a false one.
#[test]
fn under_a_thousandth_of_updates_abort_on_a_false_positive() {
    for (reads, writes, concurrent, updates) in [(1, 1, 100, 100_000), (10, 10, 1000, 10_000)] {
        let (mut certifier, mut aborts) = (Certifier::new(0, Vec::new()), 0);
        for name in 0..updates {
            let keys = Vec::from_iter(name * 10..name * 10 + 10);
            let update =
                update(name, certifier.count().saturating_sub(concurrent), &keys[..reads], &keys[..writes]);
            match certifier.check(&update) {
                Some(_) => aborts += 1,
                None => drop(certifier.commit(&update)),
            }
        }
        println!("{reads} keys, {concurrent} concurrent updates: {aborts} of {updates} aborted");
        assert!(aborts * 1000 < updates);
    }
}

#[test]
fn a_page_goes_back_to_its_snapshot_until_that_is_too_old() {
    let stored = |version| Stored { value: "v".into(), version: VersionId(version) };
    let mut undo = Undo::new(5, 1000);
    undo.note(6, &key("added"), None);
    undo.note(7, &key("changed"), Some(stored(1)));
    undo.note(8, &key("deleted"), Some(stored(2)));
    let versions_at = |undo: &Undo, at| {
        let mut on_disk = Draft::new(true);
        for (name, version) in [("added", 6), ("changed", 7), ("kept", 3)] {
            on_disk.take(key(name), stored(version));
        }
        let page = undo.rewind_page(&Range::with_prefix(b""), at, on_disk.finish(), true)?;
        Ok(Vec::from_iter(page.rows.into_iter().map(|(_, stored)| stored.version.0)))
    };
    assert_eq!(versions_at(&undo, 5), Ok(vec![1, 2, 3]));
    undo.note(9, &key("kept"), Some(stored(3)));
    assert_eq!(versions_at(&undo, 5), Err(crate::Error::TooOld));
    assert_eq!(versions_at(&undo, 7), Ok(vec![6, 7, 2, 3]));
}
