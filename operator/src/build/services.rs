//! The Services: one for clients, and one that gives each member a name.

use serde_json::{Value, json};

use crate::names::{Names, Tier, port};

pub fn clients(names: &Names, tier: Tier) -> Value {
    json!({"spec": {
        "selector": names.selector_of(tier),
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
