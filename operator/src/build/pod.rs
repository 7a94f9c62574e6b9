//! The template of the storage pods.

use serde_json::{Value, json};

use crate::child::Child;
use crate::desired::Desired;
use crate::names::{DATA_VOLUME, INTENT_KEY, annotation, label, port};

const INTENT_DIR: &str = "/etc/gmu";
const DATA_DIR: &str = "/var/lib/gmu";
/// The image's user and group.
const USER: i64 = 65532;

pub fn template(desired: &Desired) -> Value {
    let Desired { names, pod, .. } = desired;
    let mut labels = pod.pod_labels.clone();
    labels.extend(names.labels().into_iter().map(|(key, value)| (key.into(), value.into())));
    let mut annotations = pod.pod_annotations.clone();
    annotations.insert(annotation::TEMPLATE.into(), desired.template.clone());
    json!({
        "metadata": {"labels": labels, "annotations": annotations},
        "spec": {
            "serviceAccountName": Child::ServiceAccount.name(names),
            "enableServiceLinks": false,
            "terminationGracePeriodSeconds": 60,
            "securityContext": security_context(desired),
            "containers": [container(desired)],
            "volumes": [{"name": "intent", "configMap": {"name": Child::Intent.name(names)}}],
            "imagePullSecrets": pod.image_pull_secrets,
            "nodeSelector": pod.node_selector,
            "tolerations": pod.tolerations,
            "affinity": affinity(desired),
            "topologySpreadConstraints": spread(desired),
            "priorityClassName": pod.priority_class_name,
        },
    })
}

fn container(desired: &Desired) -> Value {
    let Desired { names, pod, .. } = desired;
    json!({
        "name": "gmu",
        "image": pod.image,
        "imagePullPolicy": pod.image_pull_policy,
        "command": [
            "/usr/local/bin/gmu", "node",
            "--name", "$(POD_NAME)",
            "--intent", format!("{INTENT_DIR}/{INTENT_KEY}"),
            "--data-dir", DATA_DIR,
            "--view-config-map", Child::View.name(names),
        ],
        "env": [
            {"name": "POD_NAME", "valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}},
            {"name": "RUST_LOG", "value": pod.log_level},
        ],
        "ports": [
            {"name": "grpc", "containerPort": port::GRPC},
            {"name": "http", "containerPort": port::HTTP},
            {"name": "peer", "containerPort": port::PEER},
        ],
        "resources": pod.resources,
        "volumeMounts": [
            {"name": "intent", "mountPath": INTENT_DIR, "readOnly": true},
            {"name": DATA_VOLUME, "mountPath": DATA_DIR},
        ],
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
fn affinity(desired: &Desired) -> Value {
    let mut affinity = json!(desired.pod.affinity);
    let term = json!({
        "topologyKey": "kubernetes.io/hostname",
        "labelSelector": {"matchLabels": desired.names.selector()},
    });
    let preference = json!({"weight": 100, "podAffinityTerm": term});
    let apart = json!({"preferredDuringSchedulingIgnoredDuringExecution": [preference]});
    fill(&mut affinity["podAntiAffinity"], apart);
    affinity
}

fn spread(desired: &Desired) -> Value {
    let mut constraints = json!(desired.pod.topology_spread_constraints);
    let over_zones = json!([{
        "maxSkew": 1,
        "topologyKey": label::ZONE,
        "whenUnsatisfiable": "ScheduleAnyway",
        "labelSelector": {"matchLabels": desired.names.selector()},
    }]);
    fill(&mut constraints, over_zones);
    constraints
}

fn fill(field: &mut Value, default: Value) {
    if field.is_null() {
        *field = default;
    }
}
