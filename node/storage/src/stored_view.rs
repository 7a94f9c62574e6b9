//! A view as it is stored: on each node's disk, and in the view store.

use anyhow::ensure;
use gmu_engine::node::View;
use gmu_intent::ClusterVersion;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Versioned<V> {
    /// The view's cluster version, where every release looks for it first.
    format: ClusterVersion,
    view: V,
}

/// Gives JSON, in the format of the view's own cluster version.
pub fn encode(view: &View) -> String {
    let stored = Versioned { format: view.version, view };
    view.version.speak(|| serde_json::to_string(&stored)).expect("a view's map keys are numbers")
}

/// The cluster version of a stored view, also of one that this release cannot read.
pub fn format_of(text: &[u8]) -> serde_json::Result<ClusterVersion> {
    serde_json::from_slice::<Versioned<serde::de::IgnoredAny>>(text).map(|stored| stored.format)
}

/// Refuses the view of a later release.
pub fn decode(text: &[u8]) -> anyhow::Result<View> {
    let format = format_of(text)?;
    ensure!(format <= ClusterVersion::NEWEST, "it has format {format}, which needs a newer gmu");
    Ok(serde_json::from_slice::<Versioned<View>>(text)?.view)
}
