//! The nodes' permissions: their own view, and nothing else.

use serde_json::{Value, json};

use crate::child::Child;
use crate::names::Names;

pub fn role(names: &Names) -> Value {
    json!({"rules": [{
        "apiGroups": [""],
        "resources": ["configmaps"],
        "resourceNames": [Child::View.name(names)],
        "verbs": ["get", "update"],
    }]})
}

pub fn role_binding(names: &Names) -> Value {
    json!({
        "roleRef": {"apiGroup": "rbac.authorization.k8s.io", "kind": "Role", "name": Child::Role.name(names)},
        "subjects": [{
            "kind": "ServiceAccount",
            "name": Child::ServiceAccount.name(names),
            "namespace": names.namespace,
        }],
    })
}
