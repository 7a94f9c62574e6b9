//! How clients reach a cluster.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The Service for clients.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct ServiceSpec {
    /// The Service's type. Leave it out for ClusterIP.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub type_: Option<ServiceType>,
    /// The Service's annotations, such as those for a load balancer.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
    /// Which pods a client prefers. It also applies to the cache members' Service.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub traffic_distribution: Option<TrafficDistribution>,
    /// After growth or a rollout, lets busy nodes close Redis connections between commands, so that clients
    /// connect again and reach idle ones. gRPC and HTTP connections always move.
    pub rebalance_connections: bool,
}

/// The types of Service that lead to pods.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ServiceType {
    /// An address inside Kubernetes.
    #[serde(rename = "ClusterIP")]
    ClusterIp,
    /// Also a port on each Kubernetes node.
    NodePort,
    /// Also a load balancer.
    LoadBalancer,
}

/// Kubernetes' preferences for routing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum TrafficDistribution {
    /// The name of PreferSameZone before Kubernetes 1.34.
    PreferClose,
    /// Pods in the client's zone.
    PreferSameZone,
    /// Pods on the client's Kubernetes node.
    PreferSameNode,
}
