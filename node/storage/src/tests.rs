//! Real folders, written by the real writer and then treated badly.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use gmu_engine::node::{
    Batch, BatchId, Change, CommitId, DiskId, Epoch, NodeId, PartitionId, Position, Record, Recovered,
    Urgency,
};
use gmu_engine::{Deadline, Key, Kind, Stored, Value, VersionId};
use gmu_intent::{ClusterVersion, Durability};

use super::checkpoints::checkpoint_bytes;
use super::disk::Target;
use super::space::Space;
use super::{Contents, Disk, Observer, Owner, Writes, open_in_boot};

const FORMATS: [ClusterVersion; 2] = [ClusterVersion::FIRST, ClusterVersion::SECOND];

impl Observer for mpsc::Sender<BatchId> {
    fn on_safe(&mut self, batch_id: BatchId) {
        self.send(batch_id).unwrap();
    }

    fn on_sync(&mut self, _: Duration) {}

    fn await_batches(&mut self) {}
}

/// An open folder, and the memory of the node that writes it.
struct Node {
    disk: Disk,
    memory: Contents,
}

impl Node {
    fn open(path: &Path, format: ClusterVersion) -> Self {
        let (recovered, mut disk) = open_in_boot(path, &owner("node-0"), "first boot".to_owned()).unwrap();
        let memory = Contents { store: recovered.store, ..Contents::blank(recovered.disk) };
        disk.folder.label.raise(format).unwrap();
        if format == ClusterVersion::SECOND {
            disk.begin_checkpoint().unwrap();
            Self::finish_checkpoint(&mut disk);
        }
        Self { disk, memory }
    }

    fn write(&mut self, changes: impl IntoIterator<Item = Change>) {
        for change in changes {
            self.memory.take(change.clone()).unwrap();
            self.disk.add(change).unwrap();
        }
        self.disk.usage = self.memory.store.usage();
        self.disk.write(true, false).unwrap();
    }

    fn finish_checkpoint(disk: &mut Disk) {
        let draft = until(|| disk.take_complete_checkpoint().unwrap());
        disk.publish(draft).unwrap();
        until(|| {
            (!disk.folder.store_path().exists() && names_in(&disk.folder.log_path()).len() == 2).then_some(())
        });
    }

    fn spawn_writer(
        self,
        durability: Durability,
    ) -> (Contents, Writes, mpsc::Receiver<BatchId>, JoinHandle<()>) {
        let ((writes, writer), (mut synced, acknowledged)) =
            (self.disk.into_writer(durability), mpsc::channel());
        (self.memory, writes, acknowledged, std::thread::spawn(move || writer.run(&mut synced).unwrap()))
    }
}

fn until<T>(mut look: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(began.elapsed() < Duration::from_secs(60), "it did not happen");
        std::thread::sleep(Duration::from_millis(2));
    }
}

fn names_in(folder: &Path) -> Vec<String> {
    let mut names =
        Vec::from_iter(folder.read_dir().unwrap().map(|it| it.unwrap().file_name().into_string().unwrap()));
    names.sort();
    names
}

/// Not by `cp`: for a moment a child process would hold the locks of the other tests' folders.
fn copy(from: &Path, to: &Path) {
    if from.is_dir() {
        fs::create_dir(to).unwrap();
        names_in(from).iter().for_each(|name| copy(&from.join(name), &to.join(name)));
    } else {
        fs::copy(from, to).unwrap();
    }
}

fn keys_of(store: &gmu_engine::node::Store) -> Vec<(Key, Stored)> {
    PartitionId::all().flat_map(|partition| store.contents(partition)).collect()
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

fn put(number: u64) -> Change {
    Change::Put(entry(number).0, entry(number).1)
}

fn apply() -> Change {
    Change::Apply { id: record().0, version: VersionId(77), clock: [4, 0, 300][..].into() }
}

/// Writes ten keys in ten groups. Gives the folder as a crash would have left it, and after a clean stop.
fn written(format: ClusterVersion, durability: Durability) -> (tempfile::TempDir, PathBuf, PathBuf) {
    let root = tempfile::tempdir().unwrap();
    let (crashed, stopped) = (root.path().join("crashed"), root.path().join("stopped"));
    let (mut memory, writes, acknowledged, thread) = Node::open(&stopped, format).spawn_writer(durability);
    for number in 0..10 {
        memory.take(put(number)).unwrap();
        let (changes, usage) =
            (vec![Change::Record(record().0, record().1), put(number)], memory.store.usage());
        writes.push(Batch { changes, batch_id: BatchId::default(), urgency: Urgency::Commit, usage });
        acknowledged.recv().unwrap();
    }
    // The writer may sync another group during the copy. No crash leaves a note of a group that the journal lacks.
    let synced = fs::read(stopped.join("synced")).unwrap();
    copy(&stopped, &crashed);
    fs::write(crashed.join("synced"), synced).unwrap();
    futures::executor::block_on(writes.close()).unwrap();
    thread.join().unwrap();
    (root, crashed, stopped)
}

/// The file that the ten groups went to.
fn journal_in(folder: &Path) -> PathBuf {
    folder.join(if folder.join("log").exists() { "log/0000000002.log" } else { "store/0.jnl" })
}

/// Changes that file, given the place of a key's value in it.
fn edit_journal(folder: &Path, number: u64, edit: impl FnOnce(&mut Vec<u8>, usize)) {
    let (mut journal, value) = (fs::read(journal_in(folder)).unwrap(), entry(number).1.value.bytes);
    let place = journal.windows(value.len()).position(|window| window == value).unwrap();
    edit(&mut journal, place);
    fs::write(journal_in(folder), journal).unwrap();
}

fn note_synced(folder: &Path, sequence: u64) {
    fs::write(folder.join("synced"), [sequence, !sequence].map(u64::to_be_bytes).as_flattened()).unwrap();
}

fn kept_aside(folder: &Path) -> bool {
    names_in(folder).iter().any(|name| name.starts_with("damaged-"))
}

#[test]
fn what_was_acknowledged_is_there_after_a_crash() {
    for format in FORMATS {
        let (_root, crashed, stopped) = written(format, Durability::Sync);
        let recovered = reopen(&crashed, "second boot");
        assert!(keys_of(&recovered.store).contains(&entry(9)));
        assert_eq!((recovered.store.usage().keys, recovered.complete), (10, true));
        assert_eq!(recovered.records, [record()].into());
        assert_eq!(recovered.disk, reopen(&stopped, "second boot").disk);
    }
}

#[test]
fn a_torn_tail_loses_only_the_unsynced_group() {
    let tears: [fn(&mut Vec<u8>, usize); 2] =
        [|journal, place| journal.truncate(place), |journal, place| journal[place..place + 20].fill(0)];
    for (format, tear) in FORMATS.into_iter().flat_map(|format| tears.map(|tear| (format, tear))) {
        let (_root, crashed, stopped) = written(format, Durability::Sync);
        edit_journal(&crashed, 9, tear);
        note_synced(&crashed, 9);
        let recovered = reopen(&crashed, "second boot");
        assert_eq!((recovered.store.usage().keys, recovered.disk), (9, reopen(&stopped, "").disk));
        assert!(!kept_aside(&crashed));
    }
}

/// Under `Async` a power cut can lose group 8 and keep group 9. A new group 8 of the same size must not revive it.
#[test]
fn whole_groups_after_a_torn_one_never_come_back() {
    let (_root, crashed, _) = written(ClusterVersion::SECOND, Durability::Sync);
    edit_journal(&crashed, 8, |journal, place| journal[place] = 0);
    note_synced(&crashed, 8);
    Node::open(&crashed, ClusterVersion::FIRST).write([Change::Record(record().0, record().1), put(8)]);
    assert_eq!(reopen(&crashed, "").store.usage().keys, 9);
}

#[test]
fn damage_makes_a_new_empty_incarnation_and_keeps_the_old_files() {
    let damages: [fn(&Path); 5] = [
        |folder| edit_journal(folder, 4, |journal, place| journal[place] ^= 1),
        |folder| edit_journal(folder, 9, |journal, place| journal[place] ^= 1),
        |folder| edit_journal(folder, 4, |journal, place| journal.truncate(place)),
        |folder| edit_journal(folder, 4, |journal, place| journal[place - 200..place].fill(0xff)),
        |folder| fs::remove_file(journal_in(folder)).unwrap(),
    ];
    for format in FORMATS {
        for (number, damage) in damages.into_iter().enumerate() {
            let (_root, crashed, stopped) = written(format, Durability::Sync);
            damage(&crashed);
            let recovered = reopen(&crashed, "first boot");
            assert_eq!((recovered.store.usage().keys, recovered.records.len()), (0, 0), "damage {number}");
            assert_ne!(recovered.disk, reopen(&stopped, "").disk);
            assert!(kept_aside(&crashed));
        }
    }
}

/// Two replicas have the same keys, so their checksum cannot tell their groups apart.
#[test]
fn a_group_of_another_disk_is_damage() {
    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let [mut ours, theirs] = folders.each_ref().map(|folder| {
        let mut node = Node::open(folder.path(), ClusterVersion::SECOND);
        [1, 2].into_iter().for_each(|number| node.write([put(number)]));
        fs::read(journal_in(folder.path())).unwrap()
    });
    let second_group = |journal: &[u8]| 16 + u32::from_be_bytes(*journal.first_chunk().unwrap()) as usize;
    ours.splice(second_group(&ours).., theirs[second_group(&theirs)..].iter().copied());
    let folder = folders[0].path();
    fs::write(journal_in(folder), ours).unwrap();
    assert_eq!((reopen(folder, "").store.usage().keys, kept_aside(folder)), (0, true));
}

/// A crash can bring back the blocks of a deleted draft in the segment of its generation. Its records are old.
#[test]
fn a_frame_of_a_draft_in_a_segment_is_damage() {
    let folder = tempfile::tempdir().unwrap();
    let mut node = Node::open(folder.path(), ClusterVersion::SECOND);
    let Target::Log(log) = &mut node.disk.target else { panic!("the second format has a log") };
    assert!(!log.begin_checkpoint(&node.disk.state, node.memory.store.walk()).unwrap().step(1).unwrap());
    drop(node);
    let file = |ending| folder.path().join(format!("log/0000000003.{ending}"));
    fs::rename(file("draft"), file("log")).unwrap();
    reopen(folder.path(), "");
    assert!(kept_aside(folder.path()));
}

#[test]
fn a_checkpoint_whose_number_leaves_no_room_for_more_groups_is_damage() {
    let folder = tempfile::tempdir().unwrap();
    let mut node = Node::open(folder.path(), ClusterVersion::SECOND);
    node.disk.state.sequence = u64::MAX;
    node.disk.begin_checkpoint().unwrap();
    Node::finish_checkpoint(&mut node.disk);
    drop(node);
    reopen(folder.path(), "");
    assert!(kept_aside(folder.path()));
}

#[test]
fn any_changed_byte_of_a_checkpoint_is_damage_and_so_is_its_loss() {
    let root = tempfile::tempdir().unwrap();
    let (sound, name) = (root.path().join("sound"), "log/0000000002.checkpoint");
    Node::open(&sound, ClusterVersion::FIRST).write([put(1), put(2)]);
    Node::open(&sound, ClusterVersion::SECOND).write([put(3)]);
    let checkpoint = fs::read(sound.join(name)).unwrap();
    let last_byte = checkpoint.iter().rposition(|&byte| byte != 0).unwrap();
    for place in (0..=last_byte).step_by(13).chain([checkpoint.len()]) {
        let (folder, mut damaged) = (root.path().join(place.to_string()), checkpoint.clone());
        copy(&sound, &folder);
        match damaged.get_mut(place).map(|byte| *byte ^= 1) {
            Some(()) => fs::write(folder.join(name), damaged).unwrap(),
            None => fs::remove_file(folder.join(name)).unwrap(),
        }
        assert_eq!((reopen(&folder, "").store.usage().keys, kept_aside(&folder)), (0, true), "byte {place}");
    }
}

#[test]
fn async_is_incomplete_only_after_a_crash_of_the_machine() {
    for format in FORMATS {
        let (_root, crashed, stopped) = written(format, Durability::Async);
        let same_boot = reopen(&crashed, "first boot");
        assert_eq!((same_boot.store.usage().keys, same_boot.complete), (10, true));
        assert!(!reopen(&crashed, "second boot").complete);
        assert!(reopen(&stopped, "second boot").complete);
    }
}

/// A commit is prepared in the store and applied in the log. Each state of the folder on the way is put together from
/// the files before the move and those after it, and must open whole and then finish the move.
#[test]
fn the_move_to_the_log_survives_a_kill_at_every_step() {
    let root = tempfile::tempdir().unwrap();
    let (before, after) = (root.path().join("before"), root.path().join("after"));
    let mut node = Node::open(&before, ClusterVersion::FIRST);
    node.write((0..500).map(put).chain([Change::Record(record().0, record().1)]));
    let (notes, old_keys) = (node.memory.notes.clone(), keys_of(&node.memory.store));
    drop(node);
    copy(&before, &after);
    let mut node = Node::open(&after, ClusterVersion::FIRST);
    node.memory.notes = notes;
    node.disk.folder.label.raise(ClusterVersion::SECOND).unwrap();
    node.disk.begin_checkpoint().unwrap();
    node.write([apply(), put(500), Change::Delete(entry(7).0)]);
    Node::finish_checkpoint(&mut node.disk);
    let (new_keys, disk) = (keys_of(&node.memory.store), DiskId(node.disk.state.disk));

    let file = |name: &str| fs::read(after.join("log").join(name)).unwrap();
    let (segment, checkpoint) = (file("0000000002.log"), file("0000000002.checkpoint"));
    let (first, second, draft) = (("1.log", &[][..]), ("2.log", &segment[..]), ("2.draft", &checkpoint[..]));
    let published = ("2.checkpoint", &checkpoint[..]);
    let steps: [(&[_], &str); 10] = [
        (&[], "whole"),
        (&[first], "whole"),
        (&[first, ("2.log", &[])], "whole"),
        (&[first, ("2.log", &segment[..20]), ("2.draft", &[])], "whole"),
        (&[first, second, ("2.draft", &checkpoint[..1000])], "whole"),
        (&[first, second, draft], "whole"),
        (&[first, second, published], "whole"),
        (&[first, second, published], "half deleted"),
        (&[first, second, published], "deleted"),
        (&[second, published], "deleted"),
    ];
    for (step, (files, store)) in steps.into_iter().enumerate() {
        let folder = root.path().join(step.to_string());
        copy(&before, &folder);
        fs::copy(after.join("identity.json"), folder.join("identity.json")).unwrap();
        fs::create_dir(folder.join("log")).unwrap();
        files
            .iter()
            .for_each(|(name, bytes)| fs::write(folder.join(format!("log/000000000{name}")), bytes).unwrap());
        match store {
            "half deleted" => fs::remove_file(folder.join("store/0.jnl")).unwrap(),
            "deleted" => fs::remove_dir_all(folder.join("store")).unwrap(),
            _ => {}
        }
        let (_, writes, _acknowledged, thread) =
            Node::open(&folder, ClusterVersion::FIRST).spawn_writer(Durability::Sync);
        until(|| (!folder.join("store").exists() && names_in(&folder.join("log")).len() == 2).then_some(()));
        futures::executor::block_on(writes.close()).unwrap();
        thread.join().unwrap();
        let (recovered, is_applied) = (reopen(&folder, ""), files.contains(&second));
        assert!(keys_of(&recovered.store) == *if is_applied { &new_keys } else { &old_keys }, "step {step}");
        assert_eq!(matches!(recovered.records[&record().0], Record::Committed { .. }), is_applied);
        assert_eq!((recovered.disk, kept_aside(&folder)), (disk, false));
    }
}

#[test]
fn a_store_moves_only_with_room_and_a_log_keeps_room_for_a_checkpoint() {
    let folder = tempfile::tempdir().unwrap();
    let mut node = Node::open(folder.path(), ClusterVersion::FIRST);
    node.write((0..100).map(put));
    let live_bytes = checkpoint_bytes(node.disk.usage);
    // Whether a checkpoint is due, and whether the disk is full, with this much free beyond the reserve.
    let inspect = |disk: &mut Disk, spare_bytes| {
        let (space, is_full) =
            (Space { free_bytes: (1 << 30) + spare_bytes, reserve_bytes: 1 << 30 }, AtomicBool::default());
        (disk.inspect(space, &is_full).unwrap(), is_full.into_inner())
    };
    assert_eq!(inspect(&mut node.disk, 2 * live_bytes), (false, false), "format 1 has no log");
    node.disk.folder.label.raise(ClusterVersion::SECOND).unwrap();
    assert_eq!(inspect(&mut node.disk, live_bytes / 2), (false, false));
    assert_eq!(inspect(&mut node.disk, 2 * live_bytes), (true, false));
    node.disk.begin_checkpoint().unwrap();
    Node::finish_checkpoint(&mut node.disk);
    assert_eq!(inspect(&mut node.disk, live_bytes / 2), (false, true));
    assert_eq!(inspect(&mut node.disk, live_bytes), (false, false));
}

#[test]
fn both_formats_apply_a_commit_from_its_record() {
    for format in FORMATS {
        let folder = tempfile::tempdir().unwrap();
        let mut node = Node::open(folder.path(), format);
        node.write([put(0), Change::Record(record().0, record().1)]);
        node.write([apply()]);
        drop(node);
        let recovered = reopen(folder.path(), "");
        assert_eq!(
            keys_of(&recovered.store),
            [(entry(1).0, Stored { value: "new".into(), version: VersionId(77) })]
        );
        assert!(matches!(recovered.records[&record().0], Record::Committed { .. }));
    }
}

#[test]
fn both_formats_flush_what_came_before_and_keep_what_comes_after() {
    let database = gmu_engine::Database::try_from(4).unwrap();
    let in_flushed = |name: &str| (Key::in_database(database, name.as_bytes()).unwrap(), entry(0).1);
    let put_named = |name| Change::Put(in_flushed(name).0, in_flushed(name).1);
    for format in FORMATS {
        let folder = tempfile::tempdir().unwrap();
        let mut node = Node::open(folder.path(), format);
        node.write([put(0), put_named("written")]);
        node.write([
            put_named("pending"),
            Change::Flush(gmu_engine::Databases::only(database)),
            put_named("later"),
        ]);
        drop(node);
        let mut expected = [entry(0), in_flushed("later")];
        expected.sort_by(|a, b| a.0.cmp(&b.0));
        assert_eq!(keys_of(&reopen(folder.path(), "").store), expected);
    }
}

/// Stored data depends on these bytes.
#[test]
fn the_bytes_of_a_group_are_pinned() {
    let folder = tempfile::tempdir().unwrap();
    let mut node = Node::open(folder.path(), ClusterVersion::SECOND);
    node.disk.state.disk = 5;
    let value = Value { bytes: "v".into(), kind: Kind::Hash, deadline: Some(Deadline::at(1000)) };
    let (position, partitions) =
        (Position { epoch: Epoch(3), batches: 9 }, [PartitionId(4)].into_iter().collect());
    node.write([
        Change::Put(entry(2).0, Stored { value, version: VersionId(1) }),
        Change::Delete(entry(3).0),
        Change::Record(record().0, record().1),
        apply(),
        Change::Record(record().0, Record::Committed { partitions }),
        Change::Forget(record().0),
        Change::Position(position),
        Change::Remember(NodeId::new(1).unwrap(), DiskId(6), position),
    ]);
    drop(node);
    Node::open(folder.path(), ClusterVersion::FIRST);
    let bytes =
        String::from_iter(fs::read(journal_in(folder.path())).unwrap().iter().map(|it| format!("{it:02x}")));
    assert_eq!(bytes, include_str!("log/format-2.txt").replace('\n', ""));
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
    put_in_store(folder.path(), "a", "an entry of a kind to come", Some(r#"{"format": 99, "view": {}}"#));
    assert!(refusal(folder.path(), &owner("node-0")).contains("it has format 99"));
    assert!(!kept_aside(folder.path()));
}

#[test]
fn the_journal_holds_large_values_as_they_are() {
    let (folder, value) = (tempfile::tempdir().unwrap(), "it would compress well ".repeat(1000));
    put_in_store(folder.path(), "large", &value, None);
    assert!(String::from_utf8_lossy(&fs::read(folder.path().join("store/0.jnl")).unwrap()).contains(&value));
}

fn put_in_store(folder: &Path, key: &str, value: &str, view: Option<&str>) {
    let node = Node::open(folder, ClusterVersion::FIRST);
    let Target::Store(store) = &node.disk.target else { panic!("a new folder has format 1") };
    store.entries.insert(key, value).unwrap();
    view.into_iter().for_each(|view| store.entries.insert("v", view).unwrap());
}
