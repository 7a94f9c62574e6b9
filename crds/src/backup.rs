//! Backups, and where they are kept.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What to back up, where to, and when.
#[derive(Clone, Debug, PartialEq, CustomResource, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "gmu.io",
    version = "v1alpha1",
    kind = "GmuBackup",
    namespaced,
    doc = "One backup of a GmuCluster, a schedule of them, or a continuous one. Deleting it deletes no backup.",
    status = "GmuBackupStatus"
)]
#[serde(rename_all = "camelCase")]
pub struct GmuBackupSpec {
    /// The name of a GmuCluster in this namespace.
    #[schemars(length(max = 52), regex(pattern = "^[a-z][-a-z0-9]*$"))]
    pub cluster: String,
    /// Each backup goes into a folder there that is named for its time. Give each GmuBackup its own place.
    pub to: BackupPlace,
    /// When to run, as for a CronJob, in UTC. Without it, one backup is taken now, and another after each edit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 256))]
    pub schedule: Option<String>,
    /// How many backups to keep in that place. Older ones are deleted after a new one has finished. By default all stay.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub keep: Option<i32>,
    /// Saves every change within seconds, so that any moment can be restored, and begins a new backup every 6 hours.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub continuous: bool,
    /// Stops a continuous backup, and starts no new run of any other.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub suspend: bool,
}

/// The backup that a new cluster starts from.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct RestoreFrom {
    /// Where it is.
    #[serde(flatten)]
    pub place: BackupPlace,
    /// Restores the last consistent state before this time, which a continuous backup must cover. By default the latest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("format" = "date-time"))]
    pub time: Option<String>,
}

/// Exactly one of s3 and volume.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct BackupPlace {
    /// A prefix in a bucket of S3, or of a store that works like it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub s3: Option<S3Place>,
    /// A folder on a volume.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub volume: Option<VolumePlace>,
}

/// A prefix in a bucket.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct S3Place {
    /// s3://BUCKET/PREFIX.
    #[schemars(length(max = 1024), regex(pattern = "^s3://[^/]+(/.*)?$"))]
    pub url: String,
    /// The store's address, if it is not Amazon's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024), regex(pattern = "^https?://"))]
    pub endpoint: Option<String>,
    /// The bucket's region. By default us-east-1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub region: Option<String>,
    /// A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_name: Option<String>,
    /// Or a ServiceAccount that the platform gives a role.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub service_account_name: Option<String>,
    /// A Secret whose ca.crt has the authorities to trust for the endpoint, besides the public ones.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ca_secret_name: Option<String>,
}

/// A folder on a volume.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct VolumePlace {
    /// A PersistentVolumeClaim in this namespace.
    #[schemars(length(min = 1, max = 253))]
    pub claim_name: String,
    /// The folder, from the volume's top.
    #[serde(default)]
    #[schemars(length(max = 1024))]
    pub path: String,
}

/// How the backups went.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct GmuBackupStatus {
    /// Complete: whether the latest run has finished its backup, or a continuous backup is up to date.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// When a backup last finished. For a continuous one, the latest time that can be restored.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_success_time: Option<Time>,
    /// The newest 20 backups in the place, newest first, as the last run found them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub backups: Vec<ListedBackup>,
}

/// One backup in a place.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ListedBackup {
    /// Its folder.
    pub name: String,
    /// The time of its consistent state.
    pub time: Time,
    /// If it is continuous, any moment from its time until this one can be restored.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until: Option<Time>,
    /// How many keys were copied.
    pub keys: i64,
    /// How many writes it has besides.
    pub changes: i64,
    /// The size of its files.
    pub bytes: i64,
}
