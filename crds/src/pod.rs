//! The part of the spec that shapes the pods.

use std::borrow::Cow;
use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{
    Affinity, LocalObjectReference, PodSecurityContext, ResourceRequirements, Toleration,
    TopologySpreadConstraint,
};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

// The operator restarts pods when the JSON of this type changes. A new field must therefore be left out
// of the JSON while it is unset, and the fields must keep their order.
/// The settings whose change restarts the pods.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct PodSpec {
    /// The nodes' image. By default, the one that the operator offered when the cluster first ran, so
    /// that upgrading the operator restarts no storage pod.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024))]
    pub image: Option<String>,
    /// When to pull the image. By default, what the operator offered when the cluster first ran.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image_pull_policy: Option<PullPolicy>,
    /// The Secrets to pull the image with.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub image_pull_secrets: Vec<LocalObjectReference>,
    /// Each node's CPU and memory. A node holds its keys in memory, and refuses writes before it
    /// reaches the memory limit. With no such limit, it gets its request or 2Gi, whichever is more.
    pub resources: ResourceRequirements,
    /// The least severe messages that nodes log.
    pub log_level: LogLevel,
    /// More labels for the pods.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub pod_labels: BTreeMap<String, String>,
    /// More annotations for the pods.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub pod_annotations: BTreeMap<String, String>,
    /// The pods' security context. By default they run as user and group 65532. Give an empty object
    /// where the platform assigns the user.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod_security_context: Option<PodSecurityContext>,
    /// The labels that a Kubernetes node must have to run the pods.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub node_selector: BTreeMap<String, String>,
    /// The taints that the pods tolerate.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tolerations: Vec<Toleration>,
    /// The pods' affinity. Unless it has a podAntiAffinity, pods prefer different Kubernetes nodes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub affinity: Option<Affinity>,
    /// How the pods spread. By default they prefer different zones.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub topology_spread_constraints: Option<Vec<TopologySpreadConstraint>>,
    /// The pods' priority class.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority_class_name: Option<String>,
    /// Sends OpenTelemetry traces. Leave it out for none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tracing: Option<TracingSpec>,
    /// Merged over the operator's template of the storage pods, for variables, sidecars and volumes. The node's
    /// container is named gmu.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod_template: Option<PodTemplate>,
}

/// Part of a pod's template.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PodTemplate(pub Value);

/// It names only what the admission rules read. The whole schema of a pod would not fit in the definition.
impl JsonSchema for PodTemplate {
    fn schema_name() -> Cow<'static, str> {
        "PodTemplate".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let open = |properties: Value| json!({"type": "object", "x-kubernetes-preserve-unknown-fields": true, "properties": properties});
        let strings = json!({"type": "object", "additionalProperties": {"type": "string"}});
        let mut container = open(json!({
            "name": {"type": "string", "maxLength": 63},
            "image": {"type": "string"},
            "command": {"type": "array", "items": {"type": "string"}},
            "resources": {"type": "object", "x-kubernetes-preserve-unknown-fields": true},
        }));
        container["required"] = json!(["name"]);
        json_schema!({"type": "object", "properties": {
            "metadata": {"type": "object", "properties": {"labels": strings, "annotations": strings}},
            "spec": open(json!({"containers": {"type": "array", "maxItems": 32, "items": container}})),
        }})
    }
}

/// Where traces go.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TracingSpec {
    /// A collector's address for OTLP over HTTP, such as http://collector:4318.
    #[schemars(length(max = 1024), regex(pattern = "^https?://"))]
    pub endpoint: String,
    /// The share of requests to trace, of those that bring no trace of their own. By default 0.01.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 1))]
    pub sample_ratio: Option<f64>,
}

impl Default for PodSpec {
    fn default() -> Self {
        Self {
            image: None,
            image_pull_policy: None,
            image_pull_secrets: Vec::new(),
            resources: resources("2Gi"),
            log_level: LogLevel::Info,
            pod_labels: BTreeMap::new(),
            pod_annotations: BTreeMap::new(),
            pod_security_context: None,
            node_selector: BTreeMap::new(),
            tolerations: Vec::new(),
            affinity: None,
            topology_spread_constraints: None,
            priority_class_name: None,
            tracing: None,
            pod_template: None,
        }
    }
}

/// A node fills its limit by design, and the kubelet evicts first the pods that use more than they request. So there
/// is no request for memory: Kubernetes then takes the limit for it, also after a patch has changed only that.
pub(crate) fn resources(memory: &str) -> ResourceRequirements {
    let amount = |name: &str, amount: &str| (name.to_owned(), Quantity(amount.to_owned()));
    ResourceRequirements {
        requests: Some([amount("cpu", "100m")].into()),
        limits: Some([amount("memory", memory)].into()),
        ..ResourceRequirements::default()
    }
}

/// When the kubelet pulls an image.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum PullPolicy {
    /// At every start.
    Always,
    /// When the Kubernetes node lacks it.
    IfNotPresent,
    /// Never.
    Never,
}

/// The least severe messages that a node logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    /// Failures.
    Error,
    /// Trouble that the node rides out.
    Warn,
    /// Changes of state.
    Info,
    /// Detail for diagnosis.
    Debug,
    /// Everything.
    Trace,
}
