//! Tells whether an object already is what a manifest asks for, so that a settled cluster causes no writes.

use serde_json::Value;

use crate::quantity;

/// The object may have more than the manifest: defaults, and what others have added.
pub fn satisfies(object: &Value, manifest: &Value) -> bool {
    match (manifest, object) {
        (Value::Object(wanted), _) => wanted.iter().all(|(key, wanted)| match key.as_str() {
            "requests" | "limits" => same_amounts(&object[key], wanted),
            _ => satisfies(&object[key], wanted),
        }),
        (Value::Array(wanted), Value::Array(items)) if wanted.iter().all(Value::is_object) => {
            wanted.iter().all(|wanted| items.iter().any(|item| satisfies(item, wanted)))
        }
        // The API server leaves out most empty values.
        (Value::Array(wanted), Value::Null) => wanted.is_empty(),
        (Value::String(wanted), Value::Null) => wanted.is_empty(),
        _ => manifest == object,
    }
}

fn same_amounts(object: &Value, manifest: &Value) -> bool {
    let Some(wanted) = manifest.as_object() else { return manifest == object };
    wanted.iter().all(|(name, wanted)| {
        let wanted = wanted.as_str().map_or_else(|| wanted.to_string(), str::to_owned);
        object[name].as_str().is_some_and(|found| quantity::same(&wanted, found))
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn o12_what_the_api_server_does_to_a_manifest_is_no_drift() {
        let table = [
            (json!({"port": 1}), json!({"port": 1, "protocol": "TCP"})),
            (json!({"tolerations": [], "nodeSelector": {}, "name": ""}), json!({})),
            (json!({"limits": {"cpu": "1000m"}}), json!({"limits": {"cpu": "1"}})),
            (json!({"limits": {"cpu": 1}}), json!({"limits": {"cpu": "1"}})),
            (json!([{"name": "gmu"}]), json!([{"name": "sidecar"}, {"name": "gmu"}])),
        ];
        for (manifest, object) in table {
            assert!(satisfies(&object, &manifest), "{object} for {manifest}");
        }
    }

    #[test]
    fn an_edit_is_drift() {
        let table = [
            (json!({"replicas": 3}), json!({"replicas": 0})),
            (json!({"selector": {"a": "b"}}), json!({})),
            (json!({"verbs": ["get"]}), json!({"verbs": ["get", "delete"]})),
            (json!({"limits": {"cpu": "1"}}), json!({"limits": {"cpu": "2"}})),
            (json!({"label": "1"}), json!({"label": "1.0"})),
            (json!([{"name": "grpc"}, {"name": "http"}]), json!([{"name": "grpc"}])),
        ];
        for (manifest, object) in table {
            assert!(!satisfies(&object, &manifest), "{object} for {manifest}");
        }
    }
}
