//! What the API server accepts and refuses. No pod runs here.

use serde_json::json;

use crate::harness::Namespace;

#[test]
fn the_examples_are_accepted() {
    let namespace = Namespace::shared("examples");
    for example in ["demo.yaml", "single-node.yaml", "production.yaml", "hpa.yaml", "cache-tier.yaml"] {
        namespace.apply_example(example).args(&["--dry-run=server", "--validate=strict"]).succeeds();
    }
}

#[test]
fn o13_a_bad_edit_is_refused_with_the_reason() {
    let namespace = Namespace::shared("refusals");
    namespace.apply("demo", json!({"paused": true})).succeeds();
    let edits = [
        (json!({"replicas": 0}), "greater than or equal to 1"),
        (json!({"replicas": 129}), "less than or equal to 128"),
        (json!({"replicationFactor": 0}), "greater than or equal to 1"),
        (json!({"replicationFactor": 4}), "cannot be raised above replicas"),
        (json!({"protocol": "Paxos"}), "supported values"),
        (json!({"durability": "None"}), "cannot change to or from None"),
        (json!({"cache": {"strategy": "eager"}}), "supported values"),
        (json!({"cache": {"batchInterval": "50"}}), "must be a duration"),
        (json!({"cache": {"maxStaleness": "1h"}}), "must be a duration"),
        (json!({"cache": {"maxSize": "256MB"}}), "must be a size"),
        (json!({"storage": {"size": "1Gi"}}), "volumes cannot shrink"),
        (json!({"storage": {"size": "large"}}), "must be a size"),
        (json!({"storage": {"storageClassName": "other"}}), "storageClassName cannot change"),
        (json!({"replaceAfter": "0s"}), "must be a duration"),
        (json!({"acceptDataLoss": -1}), "greater than or equal to 0"),
        (json!({"image": ""}), "must name an image"),
        (json!({"logLevel": "loud"}), "supported values"),
        (json!({"podLabels": {"app.kubernetes.io/instance": "other"}}), "the operator sets"),
    ];
    for (edit, words) in edits {
        namespace.cluster("demo").patch(edit).fails_with(words);
    }
}

#[test]
fn o15_an_unusable_name_is_refused() {
    let namespace = Namespace::shared("names");
    namespace.apply(&"n".repeat(53), json!({})).fails_with("at most 52 characters");
    namespace.apply("shop.orders", json!({})).fails_with("no dots");
    namespace.apply("2nd", json!({})).fails_with("must start with a letter");
}
