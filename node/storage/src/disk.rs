//! An open data folder. It writes to the sorted store or to the log, and moves from the one to the other.
//!
//! The move needs no pause. The store takes its last group, and the log begins with the next. Until the log's first
//! checkpoint is published, a start reads the store in place of a checkpoint. After that the store is deleted.

use std::io;
use std::sync::atomic::AtomicBool;

use gmu_engine::node::{Change, DiskId, Recovered, Usage, Walk};
use gmu_intent::ClusterVersion;
use gmu_runtime::clock;

use crate::checkpoints::{self, Checkpoints, checkpoint_bytes};
use crate::contents::{Contents, State};
use crate::error::LoadError;
use crate::folder::Folder;
use crate::log::{self, Draft, End, Log};
use crate::log_folder::{LogFile, LogFolder};
use crate::sorted::SortedStore;
use crate::space::Space;

/// An open data folder.
pub struct Disk {
    pub(crate) target: Target,
    checkpoints: Checkpoints,
    /// Goes through the node's memory.
    pages: Walk,
    pub(crate) state: State,
    /// As of the last change that was added.
    pub(crate) usage: Usage,
    /// The kernel's present boot.
    boot: String,
    complete: bool,
    has_warned_of_move: bool,
    /// Last, since it holds the lock.
    pub(crate) folder: Folder,
}

pub(crate) enum Target {
    Store(SortedStore),
    Log(Log<LogFolder>),
}

impl Disk {
    /// A damaged store or log is set aside, and the node starts as a new incarnation.
    pub(crate) fn open(folder: Folder, boot: String) -> Result<(Recovered, Self), LoadError> {
        let (target, state, recovered) = folder.load_or_set_aside(|folder| load(folder, &boot))?;
        let mut checkpoints = Checkpoints::new(LogFolder(folder.log_path()), folder.store_path());
        if let Target::Log(_) = target {
            checkpoints.remove_obsolete()?;
        }
        let (pages, usage, complete) = (recovered.store.walk(), recovered.store.usage(), recovered.complete);
        let has_warned_of_move = false;
        let disk =
            Self { target, checkpoints, pages, state, usage, boot, complete, has_warned_of_move, folder };
        Ok((recovered, disk))
    }

    /// Adds a change to the next group.
    pub(crate) fn add(&mut self, change: Change) -> Result<(), LoadError> {
        // The engine writes nothing of a new version before the view that has it.
        if let Change::View(view) = &change {
            self.folder.label.raise(view.version)?;
            self.complete = true;
        }
        match &mut self.target {
            Target::Store(store) => store.add(change),
            Target::Log(log) => log.add(change),
        }
    }

    /// Writes the group. Gives its size, and whether it was synced, which it may be unasked.
    pub(crate) fn write(&mut self, mut sync: bool, is_async: bool) -> anyhow::Result<(usize, bool)> {
        // The mark of a power cut stays until a view has taken it into account.
        let unsynced_in_boot = is_async.then_some(&self.boot);
        if self.complete && self.state.unsynced_in_boot.as_ref() != unsynced_in_boot {
            (self.state.unsynced_in_boot, sync) = (unsynced_in_boot.cloned(), true);
        }
        self.state.sequence += 1;
        self.state.digest = self.usage.digest;
        let bytes = match &mut self.target {
            Target::Store(store) => store.write(&self.state, sync)?,
            Target::Log(log) => {
                let bytes = log.write(&self.state)?;
                self.checkpoints.note_logged(bytes);
                if sync { log.sync().map(|()| bytes)? } else { bytes }
            }
        };
        if sync {
            self.folder.note_synced(self.state.sequence)?;
        }
        Ok((bytes, sync))
    }

    /// Notes whether the disk is full, and says whether a checkpoint should begin.
    pub(crate) fn inspect(&mut self, space: Space, is_full: &AtomicBool) -> anyhow::Result<bool> {
        let live_bytes = checkpoint_bytes(self.usage);
        let is_due = match &mut self.target {
            Target::Store(store) => {
                space.note_fullness(0, is_full);
                let (may_move, fits) = (
                    self.folder.label.format() >= ClusterVersion::SECOND,
                    space.has_room_for(live_bytes + live_bytes / 4),
                );
                if may_move && !fits && !std::mem::replace(&mut self.has_warned_of_move, true) {
                    tracing::warn!(
                        "the volume lacks room to move the data to a log, which is faster; grow it"
                    );
                }
                if !(may_move && fits) {
                    store.tidy(self.usage.data_bytes, space.free_bytes)?;
                }
                may_move && fits
            }
            Target::Log(log) => {
                // Without room for the next checkpoint, the log could never shrink again.
                space.note_fullness(live_bytes.saturating_sub(self.checkpoints.copied_bytes()), is_full);
                self.checkpoints.is_idle()
                    && (self.folder.store_path().exists() && checkpoints::fits(live_bytes, space)
                        || checkpoints::is_due(log::size(log.files())?, live_bytes, space))
            }
        };
        Ok(is_due)
    }

    /// Begins a checkpoint, and before that the log if there is none. The last group must be synced.
    pub(crate) fn begin_checkpoint(&mut self) -> io::Result<()> {
        let mut left_store = None;
        if let Target::Store(store) = &self.target {
            let log = Log::resume(LogFolder(self.folder.log_path()), End::OF_NEW_LOG, store.notes.clone())?;
            left_store = Some(std::mem::replace(&mut self.target, Target::Log(log)));
            tracing::info!("writes now go to the log");
        }
        let Target::Log(log) = &mut self.target else { unreachable!("the log has just begun") };
        self.checkpoints.write(log.begin_checkpoint(&self.state, self.pages.clone())?, || match left_store {
            Some(Target::Store(store)) => store.close().map_err(io::Error::other),
            _ => Ok(()),
        })
    }

    /// A checkpoint that waits only for the log to be synced.
    pub(crate) fn take_complete_checkpoint(&mut self) -> io::Result<Option<Draft<LogFile>>> {
        self.checkpoints.take_complete()
    }

    pub(crate) fn publish(&mut self, draft: Draft<LogFile>) -> io::Result<()> {
        tracing::info!(bytes = draft.bytes(), "a checkpoint is complete");
        draft.publish(&LogFolder(self.folder.log_path()))?;
        self.checkpoints.remove_obsolete()
    }
}

fn load(folder: &Folder, boot: &str) -> Result<(Target, State, Recovered), LoadError> {
    let (files, mut contents) = (LogFolder(folder.log_path()), Contents::blank(DiskId(clock::random_id())));
    let store = match log::newest_checkpoint(&files)? {
        Some(_) => None,
        None => Some(SortedStore::open(&folder.store_path(), &mut contents)?),
    };
    let end = log::replay(&files, &mut contents)?;
    let (state, notes) = (contents.state.clone(), contents.notes.clone());
    folder.check_synced(state.sequence)?;
    let recovered = contents.into_recovered(boot)?;
    folder.label.raise(recovered.view.as_ref().map(|view| view.version).unwrap_or_default())?;
    let target = match (end, store) {
        (None, Some(store)) => Target::Store(store),
        (end, _) => Target::Log(Log::resume(files, end.unwrap_or(End::OF_NEW_LOG), notes)?),
    };
    Ok((target, state, recovered))
}
