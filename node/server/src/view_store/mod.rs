//! The view store: the one place where nodes agree, by compare-and-swap.

mod config_map;
mod file;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use gmu_engine::node::{Epoch, Input, View};
use gmu_intent::ClusterVersion;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::time::timeout;

use self::config_map::ConfigMapStore;
use crate::ViewStore;
use crate::driver::Driver;

const ANSWER_WITHIN: Duration = Duration::from_secs(3);

/// The engine makes one at a time.
#[derive(Clone)]
pub enum Call {
    Fetch,
    Propose { view: Arc<View>, replaces: Epoch },
}

impl Call {
    /// The view to write over the one that is stored, if any.
    fn replacement(&self, stored: Option<&Arc<View>>) -> Option<Arc<View>> {
        let Self::Propose { view, replaces } = self else { return None };
        let expected = stored.map_or(*replaces == Epoch(0), |stored| {
            (stored.cluster, stored.epoch) == (view.cluster, *replaces)
        });
        expected.then(|| view.clone())
    }
}

#[derive(Serialize, Deserialize)]
struct Versioned<V> {
    /// The view's cluster version, where every release looks for it first.
    format: ClusterVersion,
    view: V,
}

/// A view as it is stored, here and on each node's disk.
pub fn encode(view: &View) -> String {
    let stored = Versioned { format: view.version, view };
    view.version.speak(|| serde_json::to_string(&stored)).expect("a view's map keys are numbers")
}

/// The cluster version of a stored view, also of one that this release cannot read.
pub fn format_of(text: &[u8]) -> serde_json::Result<ClusterVersion> {
    serde_json::from_slice::<Versioned<serde::de::IgnoredAny>>(text).map(|stored| stored.format)
}

pub fn decode(text: &[u8]) -> anyhow::Result<View> {
    let format = format_of(text)?;
    ensure!(format <= ClusterVersion::NEWEST, "it has format {format}, which needs a newer gmu");
    Ok(serde_json::from_slice::<Versioned<View>>(text)?.view)
}

pub enum Backend {
    ConfigMap(Box<ConfigMapStore>),
    File(PathBuf),
}

impl Backend {
    /// Makes no call yet: a node starts whether or not the store can be reached.
    pub async fn connect(store: &ViewStore) -> anyhow::Result<Self> {
        Ok(match store {
            ViewStore::ConfigMap(name) => Self::ConfigMap(Box::new(ConfigMapStore::new(name).await?)),
            ViewStore::File(path) => Self::File(path.clone()),
        })
    }

    /// What the store holds after the call.
    pub async fn call(&self, call: Call) -> anyhow::Result<Option<Arc<View>>> {
        timeout(ANSWER_WITHIN, self.make(call)).await.context("no answer in time")?
    }

    async fn make(&self, call: Call) -> anyhow::Result<Option<Arc<View>>> {
        match self {
            Self::ConfigMap(store) => store.call(&call).await,
            Self::File(path) => {
                let path = path.clone();
                tokio::task::spawn_blocking(move || file::call(&path, &call)).await?
            }
        }
    }
}

pub async fn serve(backend: Backend, mut calls: mpsc::UnboundedReceiver<Call>, driver: Arc<Driver>) {
    let mut failing = false;
    while let Some(call) = calls.recv().await {
        let answer = backend.call(call).await;
        match (&answer, std::mem::replace(&mut failing, answer.is_err())) {
            (Err(error), false) => {
                tracing::warn!("the view store fails, so the members cannot change: {error:#}")
            }
            (Ok(_), true) => tracing::info!("the view store works again"),
            _ => {}
        }
        driver.feed([answer.map_or(Input::ViewStoreFailed, Input::ViewStored)]);
    }
}
