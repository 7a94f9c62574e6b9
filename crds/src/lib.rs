//! The Kubernetes resource types of gmu.
//!
//! The doc comments of fields become the text of `kubectl explain`. After changing a type, run
//! `manifests/generate` to bring the YAML files up to date.

mod autoscaling;
mod backup;
mod definition;
mod pod;
mod protocol;
mod rules;
mod security;
mod service;
mod spec;
mod status;
mod users;

pub use autoscaling::{AutoscalingSpec, AutoscalingStatus};
pub use backup::{
    BackupPlace, GmuBackup, GmuBackupSpec, GmuBackupStatus, ListedBackup, RestoreFrom, S3Place, VolumePlace,
};
#[doc(hidden)]
pub use definition::{backup_definition, definition};
pub use pod::{LogLevel, PodSpec, PodTemplate, PullPolicy, TracingSpec};
pub use protocol::{Isolation, Multicast, Protocol};
pub use security::{NetworkPolicySpec, SecuritySpec};
pub use service::{ServiceSpec, ServiceType, TrafficDistribution};
pub use spec::{
    CacheSpec, CacheTierSpec, Durability, Eviction, GmuCluster, GmuClusterSpec, StorageSpec, Strategy,
};
pub use status::{CacheTierStatus, GmuClusterStatus, MemberState, MemberStatus, PartitionStatus};
pub use users::{UserRole, UserSpec};
