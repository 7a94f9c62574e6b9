//! The one thread that writes. All that arrives during a sync goes into the next: group commit.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Context;
use gmu_engine::node::{Batch, BatchId, Change, Position, Urgency};
use gmu_intent::Durability;
use gmu_runtime::Mailbox;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::disk::Disk;
use crate::space::Space;

/// The most that `Async` durability leaves unsynced.
const ASYNC_SYNC_EVERY: Duration = Duration::from_millis(200);
/// The free space is looked at this often, or sooner after this many bytes.
const INSPECT_EVERY: Duration = Duration::from_millis(500);
const INSPECT_AFTER_BYTES: usize = 4 << 20;

/// The way to the writer. Its queue is bounded by the commits in progress, which all wait for it.
pub struct Writes {
    commands: Arc<Mailbox<Command>>,
    disk_full: Arc<AtomicBool>,
    closed: Mutex<Option<oneshot::Receiver<()>>>,
}

enum Command {
    Write(Batch),
    SetDurability(Durability),
    Close,
}

impl Writes {
    /// Queues a batch, after those before it.
    pub fn push(&self, batch: Batch) {
        let is_urgent = batch.urgency > Urgency::Lazy;
        self.commands.push(Command::Write(batch), is_urgent);
    }

    /// Applies to the batches that are pushed from now on.
    pub fn set_durability(&self, durability: Durability) {
        self.commands.push(Command::SetDurability(durability), true);
    }

    /// Whether the disk has room for deletes only.
    pub fn is_disk_full(&self) -> bool {
        self.disk_full.load(Relaxed)
    }

    /// Syncs all that has been pushed. Nothing is written, or acknowledged, afterwards.
    pub async fn close(&self) -> anyhow::Result<()> {
        self.commands.push(Command::Close, true);
        let closed = self.closed.lock().take().context("the disk is closed already")?;
        closed.await.context("the last writes did not reach the disk")
    }
}

/// Hears what the writer does, on the writer's thread.
pub trait Observer {
    /// Every batch up to this one is as safe as it asked to be.
    fn on_safe(&mut self, batch_id: BatchId);

    /// A write with a sync has taken this long.
    fn on_sync(&mut self, took: Duration);

    /// Returns once every change that the node's memory has by now is in a batch that has been pushed.
    fn await_batches(&mut self);
}

/// Writes the batches that are pushed to its [`Writes`].
pub struct Writer {
    disk: Disk,
    durability: Durability,
    commands: Arc<Mailbox<Command>>,
    disk_full: Arc<AtomicBool>,
    closed: oneshot::Sender<()>,
    /// The last batch in the group.
    last: Option<BatchId>,
    /// Each batch has one, and only the group's last is written.
    position: Option<Position>,
    unsynced_since: Option<Instant>,
    /// When it last looked at the free space, and how much it has written since.
    inspected: Option<(Instant, usize)>,
}

impl Disk {
    /// Gives the two ends of the queue of writes.
    pub fn into_writer(self, durability: Durability) -> (Writes, Writer) {
        let (commands, disk_full, (closed, on_close)) = (Arc::default(), Arc::default(), oneshot::channel());
        let writes = Writes {
            commands: Arc::clone(&commands),
            disk_full: Arc::clone(&disk_full),
            closed: Some(on_close).into(),
        };
        let (last, position, unsynced_since, inspected) = Default::default();
        let disk = self;
        (
            writes,
            Writer {
                disk,
                durability,
                commands,
                disk_full,
                closed,
                last,
                position,
                unsynced_since,
                inspected,
            },
        )
    }
}

impl Writer {
    /// Blocks until the disk is closed. An error must end the process: after a failed write, nothing is known about
    /// what the disk holds.
    pub fn run(mut self, observer: &mut impl Observer) -> anyhow::Result<()> {
        self.write_until_closed(observer)
            .with_context(|| format!("cannot write to {}", self.disk.folder.path.display()))?;
        let _ = self.closed.send(());
        Ok(())
    }

    fn write_until_closed(&mut self, observer: &mut impl Observer) -> anyhow::Result<()> {
        let mut commands = VecDeque::new();
        loop {
            let (checkpoint, mut urgency) = (self.disk.take_complete_checkpoint()?, Urgency::Lazy);
            if checkpoint.is_some() {
                observer.await_batches();
                urgency = Urgency::Durable;
            } else {
                self.commands.block_until_filled(ASYNC_SYNC_EVERY);
            }
            self.commands.take(&mut commands);
            for command in commands.drain(..) {
                match command {
                    Command::Write(batch) => urgency = urgency.max(self.gather(batch)?),
                    Command::SetDurability(durability) => self.durability = durability,
                    Command::Close => {
                        self.durability = Durability::Sync;
                        return self.write(Urgency::Durable, observer);
                    }
                }
            }
            let is_overdue = self.unsynced_since.is_some_and(|since| since.elapsed() >= ASYNC_SYNC_EVERY);
            if urgency > Urgency::Lazy || is_overdue {
                self.write(if is_overdue { Urgency::Durable } else { urgency }, observer)?;
                self.last.iter().for_each(|&batch_id| observer.on_safe(batch_id));
            }
            if let Some(checkpoint) = checkpoint {
                self.disk.publish(checkpoint)?;
            }
            self.inspect_if_due(observer)?;
        }
    }

    fn gather(&mut self, batch: Batch) -> anyhow::Result<Urgency> {
        for change in batch.changes {
            match change {
                Change::Position(position) => self.position = Some(position),
                change => self.disk.add(change)?,
            }
        }
        (self.last, self.disk.usage) = (Some(batch.batch_id), batch.usage);
        Ok(batch.urgency)
    }

    fn write(&mut self, urgency: Urgency, observer: &mut impl Observer) -> anyhow::Result<()> {
        let (began, is_async) = (Instant::now(), self.durability == Durability::Async);
        self.position.take().map(|position| self.disk.add(Change::Position(position))).transpose()?;
        let sync = urgency == Urgency::Durable || self.durability == Durability::Sync;
        let (bytes, is_synced) = self.disk.write(sync, is_async)?;
        self.inspected.iter_mut().for_each(|(_, written_bytes)| *written_bytes += bytes);
        if is_synced {
            self.unsynced_since = None;
            observer.on_sync(began.elapsed());
        } else {
            self.unsynced_since.get_or_insert(began);
        }
        Ok(())
    }

    fn inspect_if_due(&mut self, observer: &mut impl Observer) -> anyhow::Result<()> {
        if self
            .inspected
            .is_some_and(|(at, bytes)| at.elapsed() < INSPECT_EVERY && bytes < INSPECT_AFTER_BYTES)
        {
            return Ok(());
        }
        self.inspected = Some((Instant::now(), 0));
        if self.disk.inspect(Space::of(&self.disk.folder.path)?, &self.disk_full)? {
            self.write(Urgency::Durable, observer)?;
            self.disk.begin_checkpoint()?;
        }
        Ok(())
    }
}
