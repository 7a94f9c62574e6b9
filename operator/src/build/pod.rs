//! The templates of the pods.

use serde_json::{Value, json};

use super::overlay;
use crate::child::Child;
use crate::desired::Desired;
use crate::names::{DATA_VOLUME, INTENT_KEY, Tier, annotation, label, port};

pub const PROGRAM: &str = "/usr/local/bin/gmu";
pub const TLS_DIR: &str = "/run/gmu/tls";
const CREDENTIALS_DIR: &str = "/run/gmu/credentials";
const INTENT_DIR: &str = "/etc/gmu";
const DATA_DIR: &str = "/var/lib/gmu";
const DEFAULT_SAMPLE_RATIO: f64 = 0.01;
/// The image's user and group.
const USER: i64 = 65532;

/// A storage pod.
pub fn template(desired: &Desired) -> Value {
    let names = &desired.names;
    let (intent, view) = (format!("{INTENT_DIR}/{INTENT_KEY}"), Child::View.name(names));
    let arguments = ["node", "--intent", &intent, "--data-dir", DATA_DIR, "--view-config-map", &view];
    let mut template = member(desired, Tier::Storage, &arguments);
    let spec = &mut template["spec"];
    spec["serviceAccountName"] = json!(Child::ServiceAccount.name(names));
    push(&mut spec["volumes"], json!({"name": "intent", "configMap": {"name": Child::Intent.name(names)}}));
    let container = &mut spec["containers"][0];
    container["resources"] = json!(desired.pod.resources);
    push(&mut container["ports"], json!({"name": "peer", "containerPort": port::PEER}));
    push(
        &mut container["volumeMounts"],
        json!({"name": "intent", "mountPath": INTENT_DIR, "readOnly": true}),
    );
    push(&mut container["volumeMounts"], json!({"name": DATA_VOLUME, "mountPath": DATA_DIR}));
    overlay::apply(&mut template, desired.pod.pod_template.as_ref(), names, Tier::Storage);
    template["metadata"]["annotations"][annotation::TEMPLATE] = json!(desired.template);
    template
}

/// What storage pods and cache members have. Secrets are files, so they change with no restart.
pub fn member(desired: &Desired, tier: Tier, arguments: &[&str]) -> Value {
    let (names, mut template) = (&desired.names, base(desired, tier));
    template["spec"]["volumes"] = json!([credentials(desired), certificate(desired)]);
    let common = [
        "--name",
        "$(POD_NAME)",
        "--credentials",
        CREDENTIALS_DIR,
        "--tls",
        TLS_DIR,
        "--tls-name",
        &names.member_name(),
    ];
    let client_tls = desired.security.client_tls.then_some("--client-tls");
    let ports = [("grpc", port::GRPC), ("http", port::HTTP), ("resp", port::RESP)];
    let container = &mut template["spec"]["containers"][0];
    container["command"] = json!([&[PROGRAM], arguments, &common, client_tls.as_slice()].concat());
    container["env"] = environment(desired);
    container["ports"] = json!(ports.map(|(name, number)| json!({"name": name, "containerPort": number})));
    container["volumeMounts"] = json!([
        {"name": "credentials", "mountPath": CREDENTIALS_DIR, "readOnly": true},
        {"name": "tls", "mountPath": TLS_DIR, "readOnly": true},
    ]);
    // Loading a large volume may take long, and killing the node would only make it start over.
    container["startupProbe"] = probe("/livez", 1, 3600);
    container["livenessProbe"] = probe("/livez", 10, 6);
    container["readinessProbe"] = probe("/readyz", 1, 2);
    template
}

/// The users have a Secret apart, since that of the roles may not be the operator's to write.
fn credentials(Desired { names, .. }: &Desired) -> Value {
    json!({"name": "credentials", "projected": {"sources": [
        {"secret": {"name": names.credentials()}},
        {"secret": {"name": names.node_users(), "optional": true}},
    ]}})
}

fn certificate(desired: &Desired) -> Value {
    let Some(authorities) = &desired.security.ca_secret_name else {
        return json!({"name": "tls", "secret": {"secretName": desired.tls_secret()}});
    };
    let item = |file| json!({"key": file, "path": file});
    json!({"name": "tls", "projected": {"sources": [
        {"secret": {"name": desired.tls_secret(), "items": [item("tls.crt"), item("tls.key")]}},
        {"secret": {"name": authorities, "items": [item("ca.crt")]}},
    ]}})
}

fn environment(Desired { pod, .. }: &Desired) -> Value {
    let tracing = pod.tracing.iter().flat_map(|tracing| {
        [
            ("OTEL_EXPORTER_OTLP_ENDPOINT", literal(&tracing.endpoint)),
            ("OTEL_TRACES_SAMPLER", "parentbased_traceidratio".to_owned()),
            ("OTEL_TRACES_SAMPLER_ARG", tracing.sample_ratio.unwrap_or(DEFAULT_SAMPLE_RATIO).to_string()),
        ]
    });
    let always = [
        json!({"name": "POD_NAME", "valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}}),
        json!({"name": "RUST_LOG", "value": pod.log_level}),
    ];
    always.into_iter().chain(tracing.map(|(name, value)| json!({"name": name, "value": value}))).collect()
}

/// Keeps the kubelet from reading `$(NAME)` in a user's text as a variable, which may be a secret.
pub fn literal(text: &str) -> String {
    text.replace('$', "$$")
}

/// What every pod has.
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
            "containers": [container(desired)],
            "imagePullSecrets": pod.image_pull_secrets,
            "nodeSelector": pod.node_selector,
            "tolerations": pod.tolerations,
            "affinity": affinity(desired, tier),
            "topologySpreadConstraints": spread(desired, tier),
            "priorityClassName": pod.priority_class_name,
        },
    })
}

fn container(Desired { pod, .. }: &Desired) -> Value {
    json!({
        "name": "gmu",
        "image": pod.image,
        "imagePullPolicy": pod.image_pull_policy,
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
    if tier != Tier::Storage {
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

pub fn push(list: &mut Value, item: Value) {
    list.as_array_mut().expect("it was built as a list").push(item);
}
