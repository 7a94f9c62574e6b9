//! Writes a log of random changes, and notes what it holds after each group.

use std::sync::Arc;

use gmu_engine::node::{Change, CommitId, DiskId, Epoch, NodeId, PartitionId, Position, Record};
use gmu_engine::{Databases, Deadline, Key, Kind, Stored, Value, VersionId};
use gmu_fuzz::{Rng, noise, number, pick};

use super::memory_files::{Image, MemoryFiles};
use crate::contents::{Contents, Notes};
use crate::log::{End, Log, remove_obsolete};
use crate::stored_view;

const GROUPS: usize = 12;

pub struct History {
    pub image: Image,
    /// By the number of the last group.
    pub moments: Vec<Moment>,
}

/// All that a disk holds.
#[derive(Debug, PartialEq)]
pub struct Moment {
    pub keys: Vec<(Key, Stored)>,
    /// As the entries that a checkpoint would have for them.
    pub notes: Vec<Vec<u8>>,
}

impl Moment {
    pub fn of(contents: &Contents) -> Self {
        let encode = |change| postcard::to_stdvec(&crate::log::entry::Entry::of(&change)).unwrap();
        Self {
            keys: contents.store.walk().flatten().collect(),
            notes: contents.notes.changes().map(encode).collect(),
        }
    }
}

impl History {
    /// Its checkpoints are written while groups go on, and the last may be left as a draft.
    pub fn new(disk: u64) -> Self {
        let (rng, files, mut memory) =
            (&mut Rng::with_seed(disk), MemoryFiles::default(), Contents::blank(DiskId(disk)));
        let mut log = Log::resume(files.clone(), End::OF_NEW_LOG, Notes::default()).unwrap();
        let (mut moments, mut draft) = (vec![Moment::of(&memory)], None);
        for _ in 0..GROUPS {
            for _ in 0..rng.usize(1..5) {
                let change = change(&memory.notes, rng);
                memory.take(change.clone()).unwrap();
                log.add(change).unwrap();
            }
            memory.state.sequence += 1;
            memory.state.digest = memory.store.usage().digest;
            log.write(&memory.state).unwrap();
            moments.push(Moment::of(&memory));

            if draft.is_none() && rng.u8(..5) == 0 {
                draft = Some(log.begin_checkpoint(&memory.state, memory.store.walk()).unwrap());
            }
            if let Some(complete) = draft.take_if(|draft| draft.step(rng.usize(1..200)).unwrap()) {
                complete.publish(&files).unwrap();
                if rng.bool() {
                    remove_obsolete(&files).unwrap();
                }
            }
        }
        Self { image: files.0.take(), moments }
    }
}

fn change(notes: &Notes, rng: &mut Rng) -> Change {
    let key = |rng: &mut Rng| Key::new(&vec![b'k'; 1 + 4 * rng.usize(..8)]).unwrap();
    let value = |rng: &mut Rng| Value {
        bytes: noise(20, rng).into(),
        kind: *pick(&[Kind::String, Kind::Hash, Kind::List, Kind::Stream], rng),
        deadline: rng.bool().then(|| Deadline::at(number(rng))),
    };
    let (node, epoch, version) =
        (NodeId::new(rng.usize(..3)).unwrap(), Epoch(number(rng)), VersionId(rng.u64(..)));
    match (rng.u8(..40), rng.choice(&notes.records)) {
        (0, _) => Change::Flush(Databases(rng.u16(..))),
        (1, _) if rng.u8(..3) == 0 => {
            let partitions = vec![r#"{"inSync":[0],"target":[0]}"#; PartitionId::all().count()].join(",");
            let view = format!(
                r#"{{"format":1,"view":{{"cluster":1,"epoch":{},"placedFor":[1,[0]],"members":{{}},
                "goal":{{"revision":1,"replicationFactor":1,"nodes":[]}},"partitions":[{partitions}]}}}}"#,
                epoch.0
            );
            Change::View(Arc::new(stored_view::decode(view.as_bytes()).unwrap()))
        }
        (2..5, _) => Change::Position(Position { epoch, batches: number(rng) }),
        (5..8, _) => Change::Remember(node, DiskId(rng.u64(..)), Position { epoch, batches: 1 }),
        (8..12, _) => Change::Delete(key(rng)),
        (12..20, Some((&id, Record::Prepared { .. }))) => {
            Change::Apply { id, version, clock: [number(rng), 1][..].into() }
        }
        (12..20, Some((&id, Record::Committed { .. }))) => Change::Forget(id),
        (12..26, _) => {
            let writes = vec![(key(rng), None), (key(rng), Some(value(rng)))];
            let partitions = writes.iter().map(|(key, _)| key.partition()).collect();
            let id = CommitId { epoch, coordinator: node, sequence: rng.u64(..) };
            Change::Record(id, Record::Prepared { partitions, writes, place: number(rng) })
        }
        _ => Change::Put(key(rng), Stored { value: value(rng), version }),
    }
}
