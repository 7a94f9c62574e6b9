//! The CustomResourceDefinition: the derived schema, completed with what the derive cannot say.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use crate::{GmuCluster, GmuClusterSpec, rules};

/// Fields of Kubernetes' own types. Their nested descriptions would make up most of the definition.
const BORROWED_FIELDS: [[&str; 2]; 7] = [
    ["spec", "affinity"],
    ["spec", "imagePullSecrets"],
    ["spec", "podSecurityContext"],
    ["spec", "resources"],
    ["spec", "tolerations"],
    ["spec", "topologySpreadConstraints"],
    ["status", "conditions"],
];

/// The CustomResourceDefinition of [`GmuCluster`], as JSON.
pub fn definition() -> Value {
    let mut definition = json!(GmuCluster::crd());
    let version = &mut definition["spec"]["versions"][0];
    version["additionalPrinterColumns"] = columns();

    let root = &mut version["schema"]["openAPIV3Schema"];
    make_spec_optional(root);
    for rule in rules::all() {
        add_rule(root, &rule);
    }
    for path in BORROWED_FIELDS {
        strip_nested_descriptions(field(root, &path));
    }
    strip_nested_descriptions(field(root, &["spec", "cacheTier", "resources"]));
    let conditions = field(root, &["status", "conditions"]);
    conditions["x-kubernetes-list-type"] = json!("map");
    conditions["x-kubernetes-list-map-keys"] = json!(["type"]);
    tidy(root);
    definition
}

fn columns() -> Value {
    let ready = r#".status.conditions[?(@.type=="Ready")]"#;
    json!([
        {"name": "Ready", "type": "string", "jsonPath": format!("{ready}.status")},
        {"name": "State", "type": "string", "jsonPath": format!("{ready}.reason")},
        {"name": "Replicas", "type": "integer", "jsonPath": ".spec.replicas"},
        {"name": "Serving", "type": "integer", "jsonPath": ".status.readyReplicas"},
        {"name": "Copies", "type": "integer", "jsonPath": ".status.replicationFactor"},
        {"name": "Moving", "type": "integer", "jsonPath": ".status.partitions.moving"},
        {"name": "Strategy", "type": "string", "jsonPath": ".spec.cache.strategy"},
        {"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"},
        {"name": "Durability", "type": "string", "jsonPath": ".spec.durability", "priority": 1},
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
