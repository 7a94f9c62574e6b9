//! Puts the excerpts of several journals together, into whole commits in one order.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::database::Databases;
use crate::edit::Edit;
use crate::feed::Cursor;
use crate::ids::{Epoch, NodeId, PartitionId};
use crate::message::{Excerpt, Place};
use crate::sets::PartitionSet;

const WAITING_BYTES: usize = 1 << 20;

/// The way from one cursor to the next: one commit, or several that share a stamp.
#[derive(Clone, Debug)]
pub struct Step {
    /// What the commits wrote, of the keys that are followed, commit by commit.
    pub edits: Vec<Edit>,
    /// The databases that a barrier emptied after those edits. Only the last step of an epoch has any.
    pub flushed: Databases,
    /// When the last of them was applied, by the follower's clock.
    pub unix_micros: u64,
    /// It stands after them.
    pub cursor: Cursor,
}

/// What has been fetched of one epoch, in one view.
#[derive(Default)]
pub(super) struct Merge {
    pub view: Epoch,
    /// The highest proposal of any node.
    pub head: u64,
    sources: BTreeMap<NodeId, SourceProgress>,
    /// By their versions.
    commits: BTreeMap<u64, Commit>,
    /// The memory of those commits.
    bytes: usize,
    /// An earlier head that the cursor has yet to reach, and when it was asked for.
    goal: Option<(u64, u64)>,
    /// The databases that were emptied at the end of the epoch, and when.
    flushed: Option<(Databases, u64)>,
}

struct SourceProgress {
    partitions: PartitionSet,
    fetched: Place,
}

struct Commit {
    place: Place,
    unix_micros: u64,
    edits: Vec<Edit>,
}

impl Merge {
    pub fn new(view: Epoch, head: u64) -> Self {
        Self { view, head, ..Self::default() }
    }

    /// Makes a node the source of a partition's commits after a stamp.
    pub fn assign(&mut self, partition: PartitionId, node: NodeId, stamp: u64) {
        let blank = SourceProgress { partitions: PartitionSet::default(), fetched: Place::end_of(stamp) };
        self.sources.entry(node).or_insert(blank).partitions.insert(partition);
    }

    /// Where a source goes on, and the partitions to ask it for. While much is waiting, only the slowest
    /// sources are asked for any, which bounds the memory.
    pub fn wanted_of(&self, node: NodeId) -> Option<(Place, PartitionSet)> {
        let source = self.sources.get(&node)?;
        let is_due = source.whole_stamps() == self.fetched() || self.bytes <= WAITING_BYTES;
        Some((source.fetched, if is_due { source.partitions } else { PartitionSet::default() }))
    }

    /// The stamp up to which every source has given all its commits.
    pub fn fetched(&self) -> u64 {
        self.sources.values().map(SourceProgress::whole_stamps).min().unwrap_or(u64::MAX)
    }

    /// Takes a node's answer. None if the node no longer has all that it is the source of.
    pub fn add(&mut self, node: NodeId, excerpt: Excerpt, unix_micros: u64) -> Option<()> {
        let dated =
            |(databases, age): (_, Duration)| (databases, unix_micros.saturating_sub(age.as_micros() as u64));
        self.flushed = self.flushed.or(excerpt.flushed.map(dated));
        let Some(source) = self.sources.get_mut(&node) else { return Some(()) };
        (source.partitions - excerpt.covers).is_empty().then_some(())?;
        source.fetched = excerpt.through;
        for noted in excerpt.commits {
            // The parts of a commit come from several nodes, and only some of those may know its clock.
            let blank = Commit { place: noted.place, unix_micros: 0, edits: Vec::new() };
            let commit = self.commits.entry(noted.version.0).or_insert(blank);
            commit.place = commit.place.min(noted.place);
            commit.unix_micros =
                commit.unix_micros.max(unix_micros.saturating_sub(noted.age.as_micros() as u64));
            self.bytes += memory_of(&noted.edits);
            commit.edits.extend(noted.edits);
        }
        Some(())
    }

    /// Takes out the commits that stand before `end`. No cursor within their epoch may pass `closed`.
    pub fn take(&mut self, epoch: Epoch, closed: u64, end: Cursor) -> Vec<Step> {
        let is_before = |_: &u64, commit: &mut Commit| end.epoch > epoch || commit.place.stamp <= end.stamp;
        let mut taken = Vec::from_iter(self.commits.extract_if(.., is_before).map(|(_, commit)| commit));
        taken.sort_by_key(|commit| commit.place);
        let mut steps = Vec::<Step>::new();
        for Commit { place: Place { stamp, .. }, unix_micros, mut edits } in taken {
            self.bytes -= memory_of(&edits);
            edits.sort_by(|a, b| a.key.as_bytes().cmp(b.key.as_bytes()));
            let cursor = if stamp <= closed { Cursor { epoch, stamp, ..end } } else { end };
            match steps.last_mut().filter(|step| step.cursor == cursor) {
                Some(step) => {
                    step.edits.extend(edits);
                    step.unix_micros = step.unix_micros.max(unix_micros);
                }
                None => steps.push(Step { edits, flushed: Databases::default(), unix_micros, cursor }),
            }
        }
        if let Some((flushed, at)) = self.flushed.filter(|_| end.epoch > epoch) {
            let (edits, unix_micros) = steps
                .pop_if(|last| last.cursor == end)
                .map(|it| (it.edits, it.unix_micros))
                .unwrap_or_default();
            steps.push(Step { edits, flushed, unix_micros: unix_micros.max(at), cursor: end });
        }
        steps
    }

    /// Notes a new head, and gives the time of the latest one that a stamp has reached. Under steady writes the newest
    /// always lies ahead.
    pub fn pass(&mut self, stamp: u64, head: u64, asked_at: u64) -> Option<u64> {
        let passed = self.goal.take_if(|&mut (goal, _)| goal <= stamp);
        self.head = head;
        if head <= stamp {
            return Some(asked_at);
        }
        self.goal.get_or_insert((head, asked_at));
        passed.map(|(_, at)| at)
    }
}

impl SourceProgress {
    fn whole_stamps(&self) -> u64 {
        self.fetched.stamp - u64::from(self.fetched != Place::end_of(self.fetched.stamp))
    }
}

fn memory_of(edits: &[Edit]) -> usize {
    edits.iter().map(|edit| size_of::<Edit>() + edit.bytes()).sum()
}
