//! Real folders, written by the real writer and then treated badly.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::mpsc;

use gmu_engine::node::{Batch, BatchId, Change, CommitId, Epoch, NodeId, Record, Recovered, Store, Urgency};
use gmu_engine::{Key, Stored, VersionId};
use gmu_intent::Durability;

use super::{Observer, Owner, open_in_boot};

impl Observer for mpsc::Sender<BatchId> {
    fn on_safe(&mut self, batch_id: BatchId) {
        self.send(batch_id).unwrap();
    }

    fn on_sync(&mut self, _: std::time::Duration) {}
}

fn owner(node: &str) -> Owner {
    Owner { cluster: "demo".to_owned(), node: node.to_owned() }
}

fn reopen(path: &Path, boot: &str) -> Recovered {
    open_in_boot(path, &owner("node-0"), boot.to_owned()).unwrap().0
}

fn refusal(path: &Path, owner: &Owner) -> String {
    format!("{:#}", open_in_boot(path, owner, String::new()).err().expect("the folder should be refused"))
}

fn entry(number: u64) -> (Key, Stored) {
    let value = format!("<value {number}>").repeat(8).into();
    (Key::new(format!("key {number}").as_bytes()).unwrap(), Stored { value, version: VersionId(number + 1) })
}

fn record() -> (CommitId, Record) {
    let writes = vec![(entry(0).0, None), (entry(1).0, Some("new".into()))];
    let partitions = writes.iter().map(|(key, _)| key.partition()).collect();
    (
        CommitId { epoch: Epoch(3), coordinator: NodeId::new(2).unwrap(), sequence: 7 },
        Record::Prepared { partitions, writes, place: 7 },
    )
}

/// Writes ten keys in ten groups. Gives the folder as a crash would have left it, and after a clean stop.
fn written(durability: Durability) -> (tempfile::TempDir, PathBuf, PathBuf) {
    let root = tempfile::tempdir().unwrap();
    let (crashed, stopped) = (root.path().join("crashed"), root.path().join("stopped"));
    let (_, disk) = open_in_boot(&stopped, &owner("node-0"), "first boot".to_owned()).unwrap();
    let (writes, mut writer) = disk.into_writer(durability);
    let (mut synced, acknowledged) = mpsc::channel();
    let thread = std::thread::spawn(move || writer.run(&mut synced));
    let mut store = Store::default();
    for (key, stored) in (0..10).map(entry) {
        store.load(key.clone(), stored.clone());
        let changes = vec![Change::Record(record().0, record().1), Change::Put(key, stored)];
        writes.push(Batch {
            changes,
            batch_id: BatchId::default(),
            urgency: Urgency::Commit,
            usage: store.usage(),
        });
        acknowledged.recv().unwrap();
    }
    assert!(
        std::process::Command::new("cp").arg("-R").args([&stopped, &crashed]).status().unwrap().success()
    );
    futures::executor::block_on(writes.close()).unwrap();
    thread.join().unwrap().unwrap();
    (root, crashed, stopped)
}

/// Changes the journal, given the place of a key's value in it.
fn edit_journal(folder: &Path, number: u64, edit: impl FnOnce(&mut Vec<u8>, usize)) {
    let path = folder.join("store/0.jnl");
    let (mut journal, value) = (fs::read(&path).unwrap(), entry(number).1.value.bytes);
    let place = journal.windows(value.len()).position(|window| window == value).unwrap();
    edit(&mut journal, place);
    fs::write(path, journal).unwrap();
}

fn kept_aside(folder: &Path) -> bool {
    fs::read_dir(folder)
        .unwrap()
        .any(|entry| entry.unwrap().file_name().to_string_lossy().starts_with("damaged-"))
}

#[test]
fn what_was_acknowledged_is_there_after_a_crash() {
    let (_root, crashed, stopped) = written(Durability::Sync);
    let recovered = reopen(&crashed, "second boot");
    let (key, stored) = entry(9);
    assert!(recovered.store.contents(key.partition()).contains(&(key, stored)));
    assert_eq!((recovered.store.usage().keys, recovered.complete), (10, true));
    assert_eq!(recovered.records, [record()].into());
    assert_eq!(recovered.disk, reopen(&stopped, "second boot").disk);
}

#[test]
fn a_torn_tail_loses_only_the_unsynced_group() {
    let tears: [fn(&mut Vec<u8>, usize); 2] =
        [|journal, place| journal.truncate(place), |journal, place| journal[place..place + 20].fill(0)];
    for tear in tears {
        let (_root, crashed, stopped) = written(Durability::Sync);
        edit_journal(&crashed, 9, tear);
        fs::write(crashed.join("synced"), [9_u64, !9].map(u64::to_be_bytes).as_flattened()).unwrap();
        let recovered = reopen(&crashed, "second boot");
        assert_eq!((recovered.store.usage().keys, recovered.disk), (9, reopen(&stopped, "").disk));
        assert!(!kept_aside(&crashed));
    }
}

#[test]
fn damage_makes_a_new_empty_incarnation_and_keeps_the_old_files() {
    let damages: [fn(&Path); 5] = [
        |folder| edit_journal(folder, 4, |journal, place| journal[place] ^= 1),
        |folder| edit_journal(folder, 9, |journal, place| journal[place] ^= 1),
        |folder| edit_journal(folder, 4, |journal, place| journal.truncate(place)),
        |folder| edit_journal(folder, 4, |journal, place| journal[place - 200..place].fill(0xff)),
        |folder| fs::remove_file(folder.join("store/0.jnl")).unwrap(),
    ];
    for (number, damage) in damages.into_iter().enumerate() {
        let (_root, crashed, stopped) = written(Durability::Sync);
        damage(&crashed);
        let recovered = reopen(&crashed, "first boot");
        assert_eq!((recovered.store.usage().keys, recovered.records.len()), (0, 0), "damage {number}");
        assert_ne!(recovered.disk, reopen(&stopped, "").disk);
        assert!(kept_aside(&crashed));
    }
}

#[test]
fn async_is_incomplete_only_after_a_crash_of_the_machine() {
    let (_root, crashed, stopped) = written(Durability::Async);
    let same_boot = reopen(&crashed, "first boot");
    assert_eq!((same_boot.store.usage().keys, same_boot.complete), (10, true));
    assert!(!reopen(&crashed, "second boot").complete);
    assert!(reopen(&stopped, "second boot").complete);
}

#[test]
fn a_folder_in_use_or_of_another_node_or_format_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let in_use = open_in_boot(folder.path(), &owner("node-0"), String::new()).unwrap();
    assert!(refusal(folder.path(), &owner("node-0")).contains("another process is using it"));
    drop(in_use);
    assert!(
        refusal(folder.path(), &owner("node-1")).contains(r#"belongs to node "node-0" of cluster "demo""#)
    );
    let other = Owner { cluster: "other".to_owned(), ..owner("node-0") };
    assert!(refusal(folder.path(), &other).contains(r#"this is node "node-0" of cluster "other""#));
    fs::write(folder.path().join("identity.json"), r#"{"format": 99}"#).unwrap();
    assert!(refusal(folder.path(), &owner("node-0")).contains("run a newer gmu"));
}

#[test]
fn a_store_of_a_later_release_that_lost_its_label_is_refused_and_not_set_aside() {
    let folder = tempfile::tempdir().unwrap();
    let (_, disk) = open_in_boot(folder.path(), &owner("node-0"), String::new()).unwrap();
    disk.entries.insert("a", "an entry of a kind to come").unwrap();
    disk.entries.insert("v", r#"{"format": 99, "view": {}}"#).unwrap();
    drop(disk);
    assert!(refusal(folder.path(), &owner("node-0")).contains("it has format 99"));
    assert!(!kept_aside(folder.path()));
}

#[test]
fn the_journal_holds_large_values_as_they_are() {
    let (folder, value) = (tempfile::tempdir().unwrap(), "it would compress well ".repeat(1000));
    let (_, disk) = open_in_boot(folder.path(), &owner("node-0"), String::new()).unwrap();
    disk.entries.insert("large", &value).unwrap();
    drop(disk);
    assert!(String::from_utf8_lossy(&fs::read(folder.path().join("store/0.jnl")).unwrap()).contains(&value));
}
