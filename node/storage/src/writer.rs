//! The one thread that writes. All that arrives during a sync goes into the next: group commit.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::Context;
use fjall::PersistMode;
use gmu_engine::node::{Batch, BatchId, Change, Urgency, Usage};
use gmu_intent::Durability;
use tokio::sync::oneshot;

use super::Disk;
use super::format::{self, STATE_KEY};
use super::space::Space;

/// The most that `Async` durability leaves unsynced.
const ASYNC_SYNC_EVERY: Duration = Duration::from_millis(200);

/// The way to the writer. Its queue is bounded by the commits in progress, which all wait for it.
pub struct Writes {
    commands: mpsc::Sender<Command>,
    disk_full: Arc<AtomicBool>,
}

enum Command {
    Write(Batch),
    SetDurability(Durability),
    Close(oneshot::Sender<()>),
}

// A send fails only after the writer has failed, and the process is then ending.
impl Writes {
    /// Queues a batch, after those before it.
    pub fn push(&self, batch: Batch) {
        let _ = self.commands.send(Command::Write(batch));
    }

    /// Applies to the batches that are pushed from now on.
    pub fn set_durability(&self, durability: Durability) {
        let _ = self.commands.send(Command::SetDurability(durability));
    }

    /// Whether the disk has room for deletes only.
    pub fn is_disk_full(&self) -> bool {
        self.disk_full.load(Relaxed)
    }

    /// Syncs all that has been pushed. Nothing is written, or acknowledged, afterwards.
    pub async fn close(&self) -> anyhow::Result<()> {
        let (done, closed) = oneshot::channel();
        let _ = self.commands.send(Command::Close(done));
        closed.await.context("the last writes did not reach the disk")
    }
}

/// Hears what the writer does, on the writer's thread.
pub trait Observer {
    /// Every batch up to this one is as safe as it asked to be.
    fn on_safe(&mut self, batch_id: BatchId);

    /// A write with a sync has taken this long.
    fn on_sync(&mut self, took: Duration);
}

/// Writes the batches that are pushed to its [`Writes`].
pub struct Writer {
    disk: Disk,
    durability: Durability,
    commands: mpsc::Receiver<Command>,
    space: Space,
    /// Only the last change of each entry is written.
    group: BTreeMap<Vec<u8>, Change>,
    /// The last batch in the group.
    last: Option<(BatchId, Usage)>,
    unsynced_since: Option<Instant>,
}

impl Disk {
    /// Gives the two ends of the queue of writes.
    pub fn into_writer(self, durability: Durability) -> (Writes, Writer) {
        let (sender, commands) = mpsc::channel();
        let space = Space::new();
        let writes = Writes { commands: sender, disk_full: space.full.clone() };
        let (group, last, unsynced_since) = (BTreeMap::new(), None, None);
        (writes, Writer { disk: self, durability, commands, space, group, last, unsynced_since })
    }
}

impl Writer {
    /// Blocks until the disk is closed. An error must end the process: after a failed write, nothing is known about
    /// what the disk holds.
    pub fn run(&mut self, observer: &mut impl Observer) -> anyhow::Result<()> {
        self.write_until_closed(observer)
            .with_context(|| format!("cannot write to {}", self.disk.folder.path.display()))
    }

    fn write_until_closed(&mut self, observer: &mut impl Observer) -> anyhow::Result<()> {
        loop {
            let first = self.commands.recv_timeout(ASYNC_SYNC_EVERY).ok();
            let commands: Vec<Command> = first.into_iter().chain(self.commands.try_iter()).collect();
            let mut urgency = Urgency::Lazy;
            for command in commands {
                match command {
                    Command::Write(batch) => urgency = urgency.max(self.gather(batch)?),
                    Command::SetDurability(durability) => self.durability = durability,
                    Command::Close(done) => {
                        self.durability = Durability::Sync;
                        self.write(Urgency::Durable, observer)?;
                        let _ = done.send(());
                        return Ok(());
                    }
                }
            }
            let overdue = self.unsynced_since.is_some_and(|since| since.elapsed() >= ASYNC_SYNC_EVERY);
            if urgency > Urgency::Lazy || overdue {
                self.write(if overdue { Urgency::Durable } else { urgency }, observer)?;
                self.last.iter().for_each(|&(batch_id, _)| observer.on_safe(batch_id));
            }
            self.space.watch(&self.disk, self.last.map(|(_, usage)| usage.data_bytes))?;
        }
    }

    fn gather(&mut self, batch: Batch) -> std::io::Result<Urgency> {
        for change in batch.changes {
            // The engine writes nothing of a new version before the view that has it.
            if let Change::View(view) = &change {
                self.disk.folder.label.raise(view.version)?;
                self.disk.complete = true;
            }
            self.group.insert(format::key_of(&change), change);
        }
        self.last = Some((batch.batch_id, batch.usage));
        Ok(batch.urgency)
    }

    fn write(&mut self, urgency: Urgency, observer: &mut impl Observer) -> anyhow::Result<()> {
        let began = Instant::now();
        let Disk { database, entries, folder, state, boot, complete } = &mut self.disk;
        let mut sync = urgency == Urgency::Durable || self.durability == Durability::Sync;
        // The mark of a power cut stays until a view has taken it into account.
        let unsynced_in_boot = (self.durability == Durability::Async).then_some(&*boot);
        if *complete && state.unsynced_in_boot.as_ref() != unsynced_in_boot {
            (state.unsynced_in_boot, sync) = (unsynced_in_boot.cloned(), true);
        }
        state.sequence += 1;
        state.digest = self.last.map_or(state.digest, |(_, usage)| usage.digest);

        let mut batch =
            database.batch().durability(Some(if sync { PersistMode::SyncData } else { PersistMode::Buffer }));
        for (key, change) in std::mem::take(&mut self.group) {
            match format::value_of(&change) {
                Some(value) => {
                    self.space.note_written(value.len());
                    batch.insert(entries, key, value);
                }
                None => batch.remove(entries, key),
            }
        }
        batch.insert(entries, STATE_KEY, state.encode());
        batch.commit()?;
        if sync {
            folder.note_synced(state.sequence)?;
            self.unsynced_since = None;
            observer.on_sync(began.elapsed());
        } else {
            self.unsynced_since.get_or_insert(began);
        }
        Ok(())
    }
}
