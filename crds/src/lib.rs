//! The Kubernetes resource types of gmu.
//!
//! The doc comments of fields become the text of `kubectl explain`. After changing a type, run
//! `manifests/generate` to bring the YAML files up to date.

mod definition;
mod pod;
mod rules;
mod spec;
mod status;

pub use definition::definition;
pub use pod::{LogLevel, PodSpec, PullPolicy};
pub use spec::{
    CacheSpec, CacheTierSpec, Durability, GmuCluster, GmuClusterSpec, Protocol, StorageSpec, Strategy,
};
pub use status::{CacheTierStatus, GmuClusterStatus, MemberState, MemberStatus, PartitionStatus};
