//! A simulated disk. It holds the log that ships, with its checkpoints, and a start runs the real replay.

use std::collections::VecDeque;

use gmu_engine::node::{Batch, BatchId, Change, DiskId, Recovered, Urgency, Walk};
use gmu_storage::log::{self, Draft, End, Log};
use gmu_storage::{Contents, LoadError, State};

use super::files::{SimFile, SimFiles};

const NEVER_FAILS: &str = "simulated files do not fail";

pub struct Disk {
    id: DiskId,
    files: SimFiles,
    complete: bool,
    /// The number of the last group that was synced.
    synced: u64,
    /// How many changes to keys and commits it has taken.
    pub changes: u64,
    /// A generator of its own, so that the disk's choices do not change the rest of a seed's run.
    random: fastrand::Rng,
    /// While a process uses it.
    open: Option<Open>,
}

struct Open {
    log: Log<SimFiles>,
    state: State,
    pages: Walk,
    /// Not written yet.
    pending: VecDeque<Batch>,
    /// A checkpoint begins after one in this many groups.
    checkpoint_every: u32,
    checkpoint: Checkpoint,
}

enum Checkpoint {
    None,
    Copying(Draft<SimFile>),
    /// It may hold the changes of the batches up to this one.
    Complete(Draft<SimFile>, BatchId),
    Published,
}

impl Disk {
    pub fn blank(id: DiskId, seed: u64) -> Self {
        let random = fastrand::Rng::with_seed(seed ^ id.0 << 32);
        Self { id, files: SimFiles::default(), complete: true, synced: 0, changes: 0, random, open: None }
    }

    /// A snapshot of the volume.
    pub fn copy(&self) -> Self {
        Self { files: self.files.copy(), random: self.random.clone(), open: None, ..*self }
    }

    /// What a start would find.
    pub fn recover(&self) -> Result<Recovered, LoadError> {
        self.recovered(self.replay()?.0)
    }

    /// Starts a process on it.
    pub fn open(&mut self) -> Result<Recovered, LoadError> {
        let (contents, end) = self.replay()?;
        let log = Log::resume(self.files.clone(), end, contents.notes.clone())?;
        log::remove_obsolete(&self.files)?;
        let (state, pages, pending) = (contents.state.clone(), contents.store.walk(), VecDeque::new());
        let checkpoint_every = self.random.choice([30, 300, 3000]).expect("there is a choice");
        self.open = Some(Open { log, state, pages, pending, checkpoint_every, checkpoint: Checkpoint::None });
        self.recovered(contents)
    }

    fn replay(&self) -> Result<(Contents, End), LoadError> {
        let mut contents = Contents::blank(self.id);
        let end = log::replay(&self.files, &mut contents)?;
        if contents.state.sequence < self.synced {
            return Err(LoadError::Damaged("writes that were synced are missing".to_owned()));
        }
        Ok((contents, end.unwrap_or(End::OF_NEW_LOG)))
    }

    fn recovered(&self, contents: Contents) -> Result<Recovered, LoadError> {
        Ok(Recovered { complete: self.complete, ..contents.into_recovered("")? })
    }

    pub fn has_records(&self) -> bool {
        self.open.as_ref().is_some_and(|open| !open.log.notes().records.is_empty())
    }

    /// Queues a batch, whose changes the node's memory has already. A *hasty* checkpoint is a planted fault: it does
    /// not wait for the log.
    pub fn push(&mut self, batch: Batch, is_hasty: bool) {
        let open = self.open.as_mut().expect("a process runs");
        open.checkpoint = match std::mem::replace(&mut open.checkpoint, Checkpoint::None) {
            Checkpoint::Copying(mut draft) => match draft.step(self.random.usize(1..300)).expect(NEVER_FAILS)
            {
                false => Checkpoint::Copying(draft),
                true if is_hasty => {
                    draft.publish(&self.files).map(|()| Checkpoint::Published).expect(NEVER_FAILS)
                }
                true => Checkpoint::Complete(draft, batch.batch_id),
            },
            Checkpoint::Published => {
                log::remove_obsolete(&self.files).map(|()| Checkpoint::None).expect(NEVER_FAILS)
            }
            waiting => waiting,
        };
        open.pending.push_back(batch);
    }

    /// Takes the batches up to this one as far as `Async` or `Sync` durability would, and says whether that has
    /// published a checkpoint.
    pub fn sync(&mut self, batch_id: BatchId, urgency: Urgency, is_async: bool) -> bool {
        let pending = &self.open.as_ref().expect("a process runs").pending;
        self.write_group(pending.iter().take_while(|batch| batch.batch_id <= batch_id).count());
        let open = self.open.as_mut().expect("a process runs");
        let may_publish = matches!(open.checkpoint, Checkpoint::Complete(_, needed) if needed <= batch_id);
        if !is_async || urgency == Urgency::Durable || may_publish {
            open.log.sync().expect(NEVER_FAILS);
            self.synced = open.state.sequence;
        }
        open.checkpoint = match std::mem::replace(&mut open.checkpoint, Checkpoint::None) {
            Checkpoint::Complete(draft, _) if may_publish => {
                draft.publish(&self.files).map(|()| Checkpoint::Published).expect(NEVER_FAILS)
            }
            Checkpoint::None if self.random.u32(..open.checkpoint_every) == 0 => Checkpoint::Copying(
                open.log.begin_checkpoint(&open.state, open.pages.clone()).expect(NEVER_FAILS),
            ),
            other => other,
        };
        may_publish
    }

    /// The process ends. Any number of the pending batches may have been written, in order.
    pub fn crash(&mut self, random: &mut fastrand::Rng) {
        let survivors = random.usize(..=self.open.as_ref().map_or(0, |open| open.pending.len()));
        (0..survivors).for_each(|_| self.write_group(1));
        self.open = None;
    }

    /// Loses or tears what was not synced. `noticed` says whether the node can tell afterwards.
    pub fn cut_power(&mut self, noticed: bool) {
        self.files.cut_power(&mut self.random);
        self.complete &= !noticed;
    }

    fn write_group(&mut self, batches: usize) {
        let Open { log, state, pending, .. } = self.open.as_mut().expect("a process runs");
        for batch in pending.drain(..batches) {
            for change in batch.changes {
                self.changes += u64::from(!matches!(change, Change::Position(_) | Change::Remember(..)));
                self.complete |= matches!(change, Change::View(_));
                log.add(change).expect("the engine applies only what it has prepared");
            }
            state.digest = batch.usage.digest;
        }
        state.sequence += 1;
        log.write(state).expect(NEVER_FAILS);
    }
}
