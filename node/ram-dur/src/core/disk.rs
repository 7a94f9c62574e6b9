//! A core's data folder: one fjall database, whose journal keeps the writes of the log and the data in order.

use std::io;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Context;
use fjall::config::{PartitioningPolicy, PinningPolicy};
use fjall::{Database, Keyspace, KeyspaceCreateOptions};
use gmu_host::Budget;
use gmu_runtime::clock;
use gmu_storage::{Folder, Layout, LoadError, MEMTABLE_BYTES, Owner, note_fullness, open_database};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::types::id_of;
use crate::outside;

/// The keys of the keyspace `meta`.
const ID: &str = "id";
pub const VOTE: &str = "vote";
pub const PURGED: &str = "purged";
/// How many groups of log entries have been written.
pub const SEQUENCE: &str = "sequence";
/// The name of the keyspace that has the data.
pub const DATA: &str = "data";

/// No keyspace has this key.
const UNUSED_KEY: &str = "-";
const LEAST_MEMTABLE_BYTES: u64 = 1 << 20;

pub struct Disk {
    pub id: u64,
    pub meta: Keyspace,
    pub database: Database,
    pub folder: Folder,
    full: AtomicBool,
    memtable_bytes: u64,
}

impl Disk {
    pub fn open(path: &Path, owner: &Owner, ordinal: usize, budget: &Budget) -> anyhow::Result<Self> {
        let open = || {
            let folder = Folder::claim(path, owner, Layout::Core)?;
            let (database, meta) = folder.load_or_set_aside(|folder| load(folder, budget.cache_bytes / 2))?;
            let id = decoded(&meta, ID)?.unwrap_or_else(|| id_of(ordinal, clock::random_id()));
            let memtable_bytes = (budget.cache_bytes / 8).clamp(LEAST_MEMTABLE_BYTES, MEMTABLE_BYTES);
            let disk = Self { id, meta, database, folder, full: AtomicBool::new(false), memtable_bytes };
            disk.set(ID, &id)?;
            anyhow::Ok(disk)
        };
        open().with_context(|| format!("cannot use the data folder {}", path.display()))
    }

    pub fn get<T: DeserializeOwned>(&self, key: &str) -> io::Result<Option<T>> {
        decoded(&self.meta, key)
    }

    /// Returns when it and every earlier write are synced.
    pub fn set(&self, key: &str, value: &impl Serialize) -> io::Result<()> {
        self.meta.insert(key, encode(value)).map_err(io::Error::other)?;
        outside::sync(&self.database)
    }

    /// Its indexes and filters go through the block cache, so that memory does not grow with the data.
    pub fn keyspace(&self, name: &str) -> io::Result<Keyspace> {
        let options = || {
            KeyspaceCreateOptions::default()
                .max_memtable_size(self.memtable_bytes)
                .filter_block_pinning_policy(PinningPolicy::new([true, false]))
                .index_block_pinning_policy(PinningPolicy::new([true, false]))
                .filter_block_partitioning_policy(PartitioningPolicy::new([false, true]))
                .index_block_partitioning_policy(PartitioningPolicy::new([false, true]))
        };
        self.database.keyspace(name, options).map_err(io::Error::other)
    }

    /// Fjall gives a new keyspace the id of a deleted one, unless its journal still names that id. After a restart it
    /// may then take the new keyspace for the deleted one, and remove it. So this first makes a write that names the id.
    pub fn delete_keyspace(&self, keyspace: Keyspace) -> io::Result<()> {
        keyspace.remove(UNUSED_KEY).map_err(io::Error::other)?;
        outside::sync(&self.database)?;
        self.database.delete_keyspace(keyspace).map_err(io::Error::other)
    }

    pub fn is_full(&self) -> bool {
        self.full.load(Relaxed)
    }

    pub fn watch_space(&self) -> io::Result<()> {
        note_fullness(&self.folder.path, &self.full)
    }
}

fn load(folder: &Folder, cache_bytes: u64) -> Result<(Database, Keyspace), LoadError> {
    let database = open_database(&folder.store_path(), cache_bytes)?;
    let meta = database
        .keyspace("meta", || KeyspaceCreateOptions::default().max_memtable_size(LEAST_MEMTABLE_BYTES))?;
    let data = meta.get(DATA)?.and_then(|bytes| postcard::from_bytes::<String>(&bytes).ok());
    if let Some(name) = data.filter(|name| !database.keyspace_exists(name)) {
        return Err(LoadError::Damaged(format!("the keyspace {name} is missing")));
    }
    let sequence = meta.get(SEQUENCE)?.and_then(|bytes| postcard::from_bytes(&bytes).ok());
    folder.check_synced(sequence.unwrap_or(0)).map(|()| (database, meta))
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("no stored type has an unsized part")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    postcard::from_bytes(bytes)
        .map_err(|error| io::Error::other(format!("an entry does not decode: {error}")))
}

fn decoded<T: DeserializeOwned>(keyspace: &Keyspace, key: &str) -> io::Result<Option<T>> {
    keyspace.get(key).map_err(io::Error::other)?.map(|bytes| decode(&bytes)).transpose()
}

/// Runs work on the disk off the runtime's threads.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    outside::spawn_blocking(work).await?
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulation::world::{Machine, world};

    /// Each call is one run of a core.
    fn open() -> Disk {
        let path = world(|world| {
            world.machines.resize_with(1, Machine::default);
            world.machines[0].disk.path()
        });
        let owner = Owner { cluster: "demo".into(), node: "demo-0".into() };
        Disk::open(&path, &owner, 0, &Budget::of(Some(256 << 20))).unwrap()
    }

    /// A second copy replaces the first, and a power cut takes the entries of both out of the journal. The next run
    /// deletes the second. A third would then get the id of the first, and be removed at the start after that.
    #[test]
    fn a_copy_that_follows_abandoned_ones_outlasts_a_restart() {
        let delete = |disk: &Disk, name| disk.delete_keyspace(disk.keyspace(name).unwrap()).unwrap();
        for seed in 0..8 {
            fastrand::seed(seed);
            world(|world| world.machines.clear());
            let disk = open();
            let [_, _, first] = ["log", "data-0", "data-1"].map(|name| disk.keyspace(name).unwrap());
            (0..50).for_each(|number| first.insert([number], "value").unwrap());
            disk.keyspace("data-2").unwrap();
            disk.delete_keyspace(first).unwrap();
            drop(disk);
            world(|world| world.machines[0].disk.cut_power());
            delete(&open(), "data-2");
            let disk = open();
            disk.keyspace("data-3").unwrap().insert("key", "value").unwrap();
            delete(&disk, "data-0");
            drop(disk);
            assert!(open().keyspace("data-3").unwrap().contains_key("key").unwrap(), "seed {seed}");
        }
    }

    #[test]
    fn a_core_whose_data_is_missing_starts_as_a_stranger() {
        let disk = open();
        disk.set(DATA, &"data-1").unwrap();
        let id = disk.id;
        drop(disk);
        assert_ne!(open().id, id);
    }
}
