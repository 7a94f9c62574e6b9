//! The view store: the one place where nodes agree, by compare-and-swap.

mod config_map;
mod file;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use gmu_engine::node::{Epoch, View};
use tokio::time::timeout;

use self::config_map::ConfigMapStore;

const ANSWER_WITHIN: Duration = Duration::from_secs(3);

/// A request to the view store. A node makes one at a time.
#[derive(Clone)]
pub enum Call {
    /// Reads the view.
    Fetch,
    /// Stores a view, unless the store holds another than the one that it replaces.
    Propose {
        /// The new view.
        view: Arc<View>,
        /// The epoch of the view that it replaces. Zero for an empty store.
        replaces: Epoch,
    },
}

impl Call {
    /// The view to write over the one that is stored, if any.
    pub fn replacement(&self, stored: Option<&Arc<View>>) -> Option<Arc<View>> {
        let Self::Propose { view, replaces } = self else { return None };
        let expected = stored.map_or(*replaces == Epoch(0), |stored| {
            (stored.cluster, stored.epoch) == (view.cluster, *replaces)
        });
        expected.then(|| view.clone())
    }
}

/// The one object on which the nodes agree by compare-and-swap.
#[derive(Clone, Debug)]
pub enum ViewStore {
    /// A ConfigMap in the pod's namespace.
    ConfigMap(String),
    /// A file that all the nodes can lock.
    File(PathBuf),
}

/// This node's way to the view store.
pub struct Client(Place);

enum Place {
    ConfigMap(Box<ConfigMapStore>),
    File(PathBuf),
}

impl Client {
    /// Makes no call yet: a node starts whether or not the store can be reached.
    pub async fn connect(store: &ViewStore) -> anyhow::Result<Self> {
        Ok(Self(match store {
            ViewStore::ConfigMap(name) => Place::ConfigMap(Box::new(ConfigMapStore::new(name).await?)),
            ViewStore::File(path) => Place::File(path.clone()),
        }))
    }

    /// What the store holds after the call.
    pub async fn call(&self, call: Call) -> anyhow::Result<Option<Arc<View>>> {
        timeout(ANSWER_WITHIN, self.make(call)).await.context("no answer in time")?
    }

    async fn make(&self, call: Call) -> anyhow::Result<Option<Arc<View>>> {
        match &self.0 {
            Place::ConfigMap(store) => store.call(&call).await,
            Place::File(path) => {
                let path = path.clone();
                tokio::task::spawn_blocking(move || file::call(&path, &call)).await?
            }
        }
    }
}
