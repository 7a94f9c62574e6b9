//! The CustomResourceDefinition: the derived schema, completed with what the derive cannot say.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use crate::{GmuBackup, GmuCluster, GmuClusterSpec, rules};

/// Fields of Kubernetes' own types. Their nested descriptions would make up most of the definition.
const BORROWED_FIELDS: [&[&str]; 9] = [
    &["spec", "cacheTier", "resources"],
    &["spec", "security", "networkPolicy", "clients"],
    &["spec", "security", "networkPolicy", "monitors"],
    &["spec", "affinity"],
    &["spec", "imagePullSecrets"],
    &["spec", "podSecurityContext"],
    &["spec", "resources"],
    &["spec", "tolerations"],
    &["spec", "topologySpreadConstraints"],
];

/// The CustomResourceDefinition of [`GmuCluster`], as JSON.
pub fn definition() -> Value {
    let mut definition = json!(GmuCluster::crd());
    let root = schema(&mut definition);
    make_spec_optional(root);
    for path in BORROWED_FIELDS {
        strip_nested_descriptions(field(root, path));
    }
    let users = field(root, &["spec", "users"]);
    users["x-kubernetes-list-type"] = json!("map");
    users["x-kubernetes-list-map-keys"] = json!(["name"]);
    complete(definition, columns(), &rules::of_clusters())
}

/// The CustomResourceDefinition of [`GmuBackup`], as JSON.
pub fn backup_definition() -> Value {
    let complete_one = r#".status.conditions[?(@.type=="Complete")]"#;
    let columns = json!([
        {"name": "Cluster", "type": "string", "jsonPath": ".spec.cluster"},
        {"name": "Schedule", "type": "string", "jsonPath": ".spec.schedule"},
        {"name": "State", "type": "string", "jsonPath": format!("{complete_one}.reason")},
        {"name": "Last success", "type": "date", "jsonPath": ".status.lastSuccessTime"},
        {"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"},
        {"name": "Keys", "type": "integer", "jsonPath": ".status.backups[0].keys", "priority": 1},
        {"name": "Bytes", "type": "integer", "jsonPath": ".status.backups[0].bytes", "priority": 1},
        {"name": "Message", "type": "string", "jsonPath": format!("{complete_one}.message"), "priority": 1},
    ]);
    complete(json!(GmuBackup::crd()), columns, &rules::of_backups())
}

fn schema(definition: &mut Value) -> &mut Value {
    &mut definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
}

fn complete(mut definition: Value, columns: Value, rules: &[rules::Rule]) -> Value {
    definition["spec"]["versions"][0]["additionalPrinterColumns"] = columns;
    let root = schema(&mut definition);
    rules.iter().for_each(|rule| add_rule(root, rule));
    let conditions = field(root, &["status", "conditions"]);
    strip_nested_descriptions(conditions);
    conditions["x-kubernetes-list-type"] = json!("map");
    conditions["x-kubernetes-list-map-keys"] = json!(["type"]);
    tidy(root);
    definition
}

fn columns() -> Value {
    let ready = r#".status.conditions[?(@.type=="Ready")]"#;
    let held = r#".status.conditions[?(@.type=="Held")]"#;
    json!([
        {"name": "Ready", "type": "string", "jsonPath": format!("{ready}.status")},
        {"name": "State", "type": "string", "jsonPath": format!("{ready}.reason")},
        {"name": "Replicas", "type": "integer", "jsonPath": ".status.desiredReplicas"},
        {"name": "Serving", "type": "integer", "jsonPath": ".status.readyReplicas"},
        {"name": "Copies", "type": "integer", "jsonPath": ".status.replicationFactor"},
        {"name": "Moving", "type": "integer", "jsonPath": ".status.partitions.moving"},
        {"name": "Memory%", "type": "integer", "jsonPath": ".status.memoryPercent"},
        {"name": "Keys", "type": "integer", "jsonPath": ".status.keys"},
        {"name": "Held", "type": "string", "jsonPath": format!("{held}.reason")},
        {"name": "Protocol", "type": "string", "jsonPath": ".spec.protocol"},
        {"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"},
        {"name": "Strategy", "type": "string", "jsonPath": ".spec.cache.strategy", "priority": 1},
        {"name": "Durability", "type": "string", "jsonPath": ".spec.durability", "priority": 1},
        {"name": "Version", "type": "integer", "jsonPath": ".status.clusterVersion", "priority": 1},
        {"name": "Image", "type": "string", "jsonPath": ".status.image", "priority": 1},
        {"name": "Message", "type": "string", "jsonPath": format!("{ready}.message"), "priority": 1},
    ])
}

fn field<'a>(root: &'a mut Value, path: &[&str]) -> &'a mut Value {
    path.iter().fold(root, |schema, name| {
        schema["properties"].get_mut(name).unwrap_or_else(|| panic!("the schema has no field {path:?}"))
    })
}

fn make_spec_optional(root: &mut Value) {
    remove(root, "required");
    // The API server checks the rules against a default as it stands, so an empty one would fail them.
    field(root, &["spec"])["default"] = json!(GmuClusterSpec::default());
}

fn add_rule(root: &mut Value, rule: &rules::Rule) {
    let mut entry = json!({"rule": rule.expression, "message": rule.message});
    if rule.expression.contains("oldSelf.hasValue()") {
        entry["optionalOldSelf"] = json!(true);
    }
    match &mut field(root, rule.field)["x-kubernetes-validations"] {
        Value::Array(entries) => entries.push(entry),
        absent => *absent = json!([entry]),
    }
}

fn strip_nested_descriptions(schema: &mut Value) {
    for child in children(schema) {
        remove(child, "description");
        strip_nested_descriptions(child);
    }
}

/// Joins the lines of doc comments, and has the API server treat a null as an absent field, which is
/// what a YAML key with no value means.
fn tidy(schema: &mut Value) {
    remove(schema, "nullable");
    if let Some(Value::String(description)) = schema.get_mut("description") {
        *description = description.replace('\n', " ");
    }
    children(schema).into_iter().for_each(tidy);
}

fn children(schema: &mut Value) -> Vec<&mut Value> {
    let keywords = schema.as_object_mut().into_iter().flatten();
    keywords
        .flat_map(|(keyword, value)| match (keyword.as_str(), value) {
            ("properties", Value::Object(properties)) => properties.values_mut().collect(),
            ("items" | "additionalProperties", value) => vec![value],
            _ => Vec::new(),
        })
        .collect()
}

fn remove(schema: &mut Value, keyword: &str) {
    if let Some(keywords) = schema.as_object_mut() {
        keywords.shift_remove(keyword);
    }
}
