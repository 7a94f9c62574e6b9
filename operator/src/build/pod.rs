//! The templates of the pods.

use serde_json::{Value, json};

use crate::child::Child;
use crate::desired::Desired;
use crate::names::{DATA_VOLUME, INTENT_KEY, Tier, annotation, label, port};

pub const PROGRAM: &str = "/usr/local/bin/gmu";
const INTENT_DIR: &str = "/etc/gmu";
const DATA_DIR: &str = "/var/lib/gmu";
/// The image's user and group.
const USER: i64 = 65532;

/// A storage pod.
pub fn template(desired: &Desired) -> Value {
    let names = &desired.names;
    let mut template = base(desired, Tier::Storage);
    template["metadata"]["annotations"][annotation::TEMPLATE] = json!(desired.template);
    let spec = &mut template["spec"];
    spec["serviceAccountName"] = json!(Child::ServiceAccount.name(names));
    spec["volumes"] = json!([{"name": "intent", "configMap": {"name": Child::Intent.name(names)}}]);
    let container = &mut spec["containers"][0];
    let (intent, view) = (format!("{INTENT_DIR}/{INTENT_KEY}"), Child::View.name(names));
    container["command"] = json!([
        PROGRAM,
        "node",
        "--name",
        "$(POD_NAME)",
        "--intent",
        intent,
        "--data-dir",
        DATA_DIR,
        "--view-config-map",
        view
    ]);
    container["resources"] = json!(desired.pod.resources);
    container["volumeMounts"] = json!([
        {"name": "intent", "mountPath": INTENT_DIR, "readOnly": true},
        {"name": DATA_VOLUME, "mountPath": DATA_DIR},
    ]);
    template
}

/// What the pods of both tiers have.
pub fn base(desired: &Desired, tier: Tier) -> Value {
    let Desired { names, pod, .. } = desired;
    let mut labels = pod.pod_labels.clone();
    labels.extend(names.labels_of(tier).into_iter().map(|(key, value)| (key.into(), value.into())));
    json!({
        "metadata": {"labels": labels, "annotations": pod.pod_annotations},
        "spec": {
            "enableServiceLinks": false,
            "terminationGracePeriodSeconds": 60,
            "securityContext": security_context(desired),
            "containers": [container(desired, tier)],
            "imagePullSecrets": pod.image_pull_secrets,
            "nodeSelector": pod.node_selector,
            "tolerations": pod.tolerations,
            "affinity": affinity(desired, tier),
            "topologySpreadConstraints": spread(desired, tier),
            "priorityClassName": pod.priority_class_name,
        },
    })
}

fn container(Desired { pod, .. }: &Desired, tier: Tier) -> Value {
    let ports = [("grpc", port::GRPC), ("http", port::HTTP), ("resp", port::RESP)]
        .into_iter()
        .chain((tier == Tier::Storage).then_some(("peer", port::PEER)));
    let ports: Vec<_> = ports.map(|(name, number)| json!({"name": name, "containerPort": number})).collect();
    json!({
        "name": "gmu",
        "image": pod.image,
        "imagePullPolicy": pod.image_pull_policy,
        "env": [
            {"name": "POD_NAME", "valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}},
            {"name": "RUST_LOG", "value": pod.log_level},
        ],
        "ports": ports,
        // Loading a large volume may take long, and killing the node would only make it start over.
        "startupProbe": probe("/livez", 1, 3600),
        "livenessProbe": probe("/livez", 10, 6),
        "readinessProbe": probe("/readyz", 1, 2),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": {
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
        },
    })
}

fn probe(path: &str, period_seconds: u32, failures: u32) -> Value {
    json!({
        "httpGet": {"path": path, "port": "http"},
        "periodSeconds": period_seconds,
        "timeoutSeconds": 3,
        "failureThreshold": failures,
    })
}

/// Completes the user's context to one that the restricted level admits and that can write the volume.
fn security_context(desired: &Desired) -> Value {
    let given = desired.pod.pod_security_context.as_ref();
    let mut context =
        given.map_or_else(|| json!({"runAsUser": USER, "runAsGroup": USER}), |given| json!(given));
    let group = context.get("runAsGroup").or(context.get("runAsUser")).cloned();
    fill(&mut context["fsGroup"], json!(group));
    fill(&mut context["fsGroupChangePolicy"], json!("OnRootMismatch"));
    fill(&mut context["runAsNonRoot"], json!(true));
    fill(&mut context["seccompProfile"], json!({"type": "RuntimeDefault"}));
    context
}

/// Spreading over Kubernetes nodes is an affinity and not a second spread constraint, because the
/// scheduler does not rank a node that lacks the label of any constraint, and many nodes have no zone.
fn affinity(desired: &Desired, tier: Tier) -> Value {
    let mut affinity = json!(desired.pod.affinity);
    if tier == Tier::Cache {
        // The user's rules about other pods are written for the storage pods, and could leave no room for these.
        affinity = json!({"nodeAffinity": affinity["nodeAffinity"]});
    }
    let term = json!({
        "topologyKey": "kubernetes.io/hostname",
        "labelSelector": {"matchLabels": desired.names.selector_of(tier)},
    });
    let preference = json!({"weight": 100, "podAffinityTerm": term});
    let apart = json!({"preferredDuringSchedulingIgnoredDuringExecution": [preference]});
    fill(&mut affinity["podAntiAffinity"], apart);
    affinity
}

fn spread(desired: &Desired, tier: Tier) -> Value {
    let mut constraints =
        json!(desired.pod.topology_spread_constraints.as_ref().filter(|_| tier == Tier::Storage));
    let over_zones = json!([{
        "maxSkew": 1,
        "topologyKey": label::ZONE,
        "whenUnsatisfiable": "ScheduleAnyway",
        "labelSelector": {"matchLabels": desired.names.selector_of(tier)},
    }]);
    fill(&mut constraints, over_zones);
    constraints
}

fn fill(field: &mut Value, default: Value) {
    if field.is_null() {
        *field = default;
    }
}
