//! The Services: one for clients, and one that gives each member a name.

use serde_json::{Value, json};

use crate::desired::Desired;
use crate::names::{Names, Tier, label, port};

/// Until a backup is loaded it selects no pod, so that no client sees half of it or writes before it.
pub fn clients(Desired { names, service, .. }: &Desired, tier: Tier, is_restoring: bool) -> Value {
    let mut selector = names.selector_of(tier);
    selector.extend(is_restoring.then_some((label::RESTORING, "true")));
    // Annotations may name an address, which two Services cannot share.
    let own = (tier == Tier::Storage).then_some(service);
    json!({"metadata": {"annotations": own.map(|it| &it.annotations)}, "spec": {
        "type": own.and_then(|it| it.type_),
        "trafficDistribution": service.traffic_distribution,
        "selector": selector,
        "ports": [
            {"name": "grpc", "port": port::GRPC, "targetPort": "grpc", "appProtocol": "kubernetes.io/h2c"},
            {"name": "http", "port": port::HTTP, "targetPort": "http", "appProtocol": "http"},
            {"name": "resp", "port": port::RESP, "targetPort": "resp", "appProtocol": "tcp"},
        ],
    }})
}

pub fn peers(names: &Names) -> Value {
    json!({"spec": {
        "clusterIP": "None",
        // Members must find each other in order to become ready.
        "publishNotReadyAddresses": true,
        "selector": names.selector(),
        "ports": [{"name": "peer", "port": port::PEER, "targetPort": "peer"}],
    }})
}
