//! The NetworkPolicy: the peer port for members and the operator, and the client ports for whom the spec names.

use gmu_crds::NetworkPolicySpec;
use serde_json::{Value, json};

use crate::names::{Names, OPERATOR, label, port};

pub fn policy(names: &Names, spec: &NetworkPolicySpec) -> Value {
    let own = json!({"matchLabels": {label::NAME: "gmu", label::INSTANCE: names.cluster}});
    let operator = json!({"namespaceSelector": {}, "podSelector": {"matchLabels": {label::NAME: OPERATOR}}});
    let clients = spec.clients.as_ref().map_or(json!([{"podSelector": {}}]), |clients| json!(clients));
    let rules: [(Value, &[u16]); 4] = [
        (json!([{"podSelector": own}]), &[port::GRPC, port::PEER]),
        (json!([operator]), &[port::PEER]),
        (clients, &[port::GRPC, port::HTTP, port::RESP]),
        (json!(spec.monitors), &[port::HTTP]),
    ];
    // A rule that names nobody would admit everybody.
    let rules = rules.into_iter().filter(|(from, _)| *from != json!([])).map(|(from, ports)| {
        json!({"from": from, "ports": Value::from_iter(ports.iter().map(|port| json!({"port": port})))})
    });
    json!({"spec": {"podSelector": own, "policyTypes": ["Ingress"], "ingress": Value::from_iter(rules)}})
}
