//! The files of a local cluster.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    path::{self, Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use gmu_intent::Summary;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::time::sleep;

use super::POLL_EVERY;

/// Held by the running `gmu dev`.
const LOCK: &str = "dev.lock";
/// The stored settings.
pub const SETTINGS: &str = "dev.json";
/// How many nodes there should be. `gmu dev scale` writes it.
pub const WISH: &str = "wish.json";
/// What the nodes follow.
pub const INTENT: &str = "intent.json";
/// What the nodes agree on.
pub const VIEW: &str = "view.json";
/// The running nodes, for scripts.
pub const CLUSTER: &str = "cluster.json";

/// `gmu dev scale` holds the lock for an instant when it checks for a running cluster.
const LOCK_TRIES: u32 = 10;

pub struct Folder(PathBuf);

impl Folder {
    pub fn at(path: &Path) -> Result<Self> {
        path::absolute(path).map(Self).context("--data-dir is not a usable path")
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// Makes the folder if need be. The lock lasts as long as the file is open.
    pub async fn lock(&self) -> Result<File> {
        let unusable = || format!("cannot use {} as the data folder", self.0.display());
        let file = fs::create_dir_all(&self.0)
            .and_then(|()| File::create(self.join(LOCK)))
            .with_context(unusable)?;
        for _ in 0..LOCK_TRIES {
            match file.try_lock() {
                Ok(()) => return Ok(file),
                Err(TryLockError::WouldBlock) => sleep(POLL_EVERY).await,
                Err(TryLockError::Error(cause)) => return Err(cause).with_context(unusable),
            }
        }
        bail!("another gmu dev is running in {}; stop it, or pass another --data-dir", self.0.display())
    }

    pub fn is_locked(&self) -> bool {
        File::open(self.join(LOCK))
            .is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }

    /// `None` if the file does not exist.
    pub fn read<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let path = self.join(name);
        let parsed = match fs::read(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
            bytes => bytes.and_then(|bytes| Ok(serde_json::from_slice(&bytes)?)),
        };
        parsed.map(Some).with_context(|| format!("cannot read {}", path.display()))
    }

    /// Replaces the file in one step, so that neither a reader nor a crash sees half of it.
    pub fn write(&self, name: &str, document: &impl Serialize) -> Result<()> {
        let draft = self.join(&format!(".{name}.{}", std::process::id()));
        let replace = || {
            let mut file = File::create(&draft)?;
            file.write_all(format!("{}\n", serde_json::to_string_pretty(document)?).as_bytes())?;
            file.sync_all()?;
            fs::rename(&draft, self.join(name))?;
            File::open(&self.0)?.sync_all()
        };
        replace().with_context(|| format!("cannot write {}", self.join(name).display()))
    }

    /// Deletes a file or a folder, if it exists.
    pub fn remove(&self, name: &str) -> Result<()> {
        let path = self.join(name);
        match if path.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) } {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.with_context(|| format!("cannot delete {}", path.display())),
        }
    }

    /// What the nodes last reported, if they have and it can be read.
    pub fn summary(&self) -> Option<Summary> {
        #[derive(Deserialize)]
        struct View {
            summary: Summary,
        }
        self.read::<View>(VIEW).ok().flatten().map(|view| view.summary)
    }
}
