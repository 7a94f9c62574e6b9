//! What one member of a RAM-DUR cluster knows of the cluster's version.
//!
//! The leader raises the version by storing a view. The other cores learn of it from the calls that they get, and the
//! vnodes from any reply. A core's folder is labelled first, so it remembers the version over a restart.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use gmu_intent::ClusterVersion;
use gmu_storage::Label;

use crate::outside::spawn_blocking;

pub struct KnownVersion {
    version: AtomicU32,
    /// A vnode has no folder.
    label: Option<Arc<Label>>,
}

impl KnownVersion {
    pub fn new(label: Option<Arc<Label>>) -> Self {
        let version = label.as_ref().map(|label| label.format()).unwrap_or_default();
        Self { version: AtomicU32::new(version.0), label }
    }

    pub fn get(&self) -> ClusterVersion {
        ClusterVersion(self.version.load(Relaxed))
    }

    /// A reply has come in this version. A vnode thus knows the version by the time that it is ready.
    pub fn note_reply(&self, version: ClusterVersion) {
        if self.label.is_none() && version.is_supported() {
            self.version.fetch_max(version.0, Relaxed);
        }
    }

    pub async fn raise(&self, to: ClusterVersion) -> io::Result<()> {
        if to <= self.get() {
            return Ok(());
        }
        if let Some(label) = self.label.clone() {
            spawn_blocking(move || label.raise(to)).await??;
        }
        self.version.fetch_max(to.0, Relaxed);
        Ok(())
    }
}
