//! What the nodes report back.

use serde::{Deserialize, Serialize};

use crate::{ClusterVersion, Rules, since_2};

/// The key of the view in the shared ConfigMap. Only nodes read it.
pub const VIEW_KEY: &str = "view.json";

/// The key of the [`Summary`] in the shared ConfigMap. It is absent until the first view.
pub const SUMMARY_KEY: &str = "summary.json";

/// The state of replication under one view.
///
/// Only running nodes write views, so after the last node stops the summary still shows it serving.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    /// The view's number.
    pub epoch: u64,
    /// The revision of the intent that the view has taken up.
    pub revision: u64,
    /// The protocol in force.
    #[serde(default)]
    pub rules: Rules,
    /// Every node that serves, holds a partition or is wanted.
    pub members: Vec<MemberSummary>,
    /// How many partitions there are.
    pub partitions: usize,
    /// Partitions with fewer serving copies than the replication factor. Includes the unavailable ones.
    pub under_replicated: usize,
    /// Partitions with no serving copy. Includes the lost ones.
    pub unavailable: usize,
    /// Partitions with no copy that is known to have every write: their last disks are gone, rolled back or differ.
    pub lost: usize,
    /// Copies that are still to be made.
    pub moving: usize,
    /// The version of the messages and formats in use.
    #[serde(default, skip_serializing_if = "since_2::is_omitted", deserialize_with = "since_2::read")]
    pub cluster_version: ClusterVersion,
}

/// One node's part in a view.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct MemberSummary {
    /// The node's name.
    pub name: String,
    /// Whether it is in the view.
    pub serving: bool,
    /// The partitions that it holds in sync.
    pub partitions: usize,
    /// The partitions that it will hold when nothing moves any more.
    pub target_partitions: usize,
}
