use k8s_openapi::api::apps::v1::{Deployment, StatefulSet};
use k8s_openapi::api::core::v1::{ConfigMap, Service, ServiceAccount};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::api::rbac::v1::{Role, RoleBinding};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::Builder;
use crate::apply::satisfies;
use crate::child::Child;
use crate::names::Names;
use crate::plan::Step;
use crate::plan::tests::World;

fn manifest(spec: Value, child: Child) -> Value {
    let world = World::new(spec);
    Builder { desired: &world.desired(), observed: &world.observed, plan: &world.plan(), owner: "uid" }
        .manifest(child)
}

fn pod(spec: Value) -> Value {
    manifest(spec, Child::StatefulSet)["spec"]["template"].take()
}

fn through<T: Serialize + DeserializeOwned>(manifest: &Value) -> Value {
    json!(serde_json::from_value::<T>(manifest.clone()).unwrap())
}

#[test]
fn every_field_is_one_that_kubernetes_knows() {
    for child in Child::all() {
        let manifest =
            manifest(json!({"priorityClassName": "a", "storage": {"storageClassName": "a"}}), child);
        let understood = match child {
            Child::ServiceAccount => through::<ServiceAccount>(&manifest),
            Child::Role => through::<Role>(&manifest),
            Child::RoleBinding => through::<RoleBinding>(&manifest),
            Child::View | Child::Intent => through::<ConfigMap>(&manifest),
            Child::CacheDeployment => through::<Deployment>(&manifest),
            Child::PeerService | Child::ClientService | Child::CacheService => through::<Service>(&manifest),
            Child::NetworkPolicy => through::<k8s_openapi::api::networking::v1::NetworkPolicy>(&manifest),
            Child::Restore | Child::ImageCheck => through::<k8s_openapi::api::batch::v1::Job>(&manifest),
            Child::Budget => through::<PodDisruptionBudget>(&manifest),
            Child::StatefulSet => through::<StatefulSet>(&manifest),
        };
        assert!(satisfies(&understood, &manifest), "{manifest:#}");
    }
}

#[test]
fn a_removed_setting_counts_as_drift() {
    let before = manifest(json!({"nodeSelector": {"a": "b"}}), Child::StatefulSet);
    assert!(!satisfies(&before, &manifest(json!({}), Child::StatefulSet)));
}

#[test]
fn the_view_is_never_given_data() {
    assert_eq!(manifest(json!({}), Child::View).get("data"), None);
}

#[test]
fn o7_o16_members_are_addressed_by_name_without_the_cluster_domain() {
    let map = manifest(json!({}), Child::Intent);
    let intent: Value = serde_json::from_str(map["data"]["intent.json"].as_str().unwrap()).unwrap();
    assert_eq!(intent["cluster"], "shop/demo");
    assert_eq!(intent["members"][2]["address"], "demo-2.demo-peers.shop.svc:7403");
}

#[test]
fn o15_every_name_fits_with_the_longest_cluster_name() {
    let names = Names::new("shop", &"a".repeat(52));
    let all = Child::all().map(|child| child.name(&names)).chain([names.pod(127), names.volume(127)]);
    assert!(all.into_iter().all(|name| name.len() <= 63));
}

#[test]
fn o16_any_user_is_restricted_and_can_write_its_volume() {
    let table = [
        (json!(null), json!({"runAsUser": 65532, "runAsGroup": 65532, "fsGroup": 65532})),
        (json!({"runAsUser": 1234}), json!({"runAsUser": 1234, "fsGroup": 1234})),
        (json!({"runAsUser": 1234, "fsGroup": 9}), json!({"runAsUser": 1234, "fsGroup": 9})),
        (json!({}), json!({})),
    ];
    for (given, mut expected) in table {
        expected["runAsNonRoot"] = json!(true);
        expected["seccompProfile"] = json!({"type": "RuntimeDefault"});
        expected["fsGroupChangePolicy"] = json!("OnRootMismatch");
        assert_eq!(pod(json!({"podSecurityContext": given}))["spec"]["securityContext"], expected);
    }
}

#[test]
fn spreading_is_a_preference_that_a_node_affinity_does_not_displace() {
    let pod = pod(json!({"affinity": {"nodeAffinity": {}}}));
    let anti_affinity = pod["spec"]["affinity"]["podAntiAffinity"].as_object().unwrap();
    assert!(anti_affinity.keys().eq(["preferredDuringSchedulingIgnoredDuringExecution"]));
    assert_eq!(pod["spec"]["topologySpreadConstraints"][0]["whenUnsatisfiable"], "ScheduleAnyway");
}

#[test]
fn o19_a_users_labels_cannot_take_a_pod_out_of_the_selector() {
    let pod = pod(json!({"podLabels": {"team": "a", "app.kubernetes.io/component": "b"}}));
    assert_eq!(pod["metadata"]["labels"]["team"], "a");
    assert!(satisfies(&pod["metadata"]["labels"], &json!(Names::new("shop", "demo").selector())));
}

#[test]
fn cache_members_have_their_own_selector_and_leave_their_number_to_an_autoscaler() {
    let spec = |tier: Value| manifest(json!({"cacheTier": tier}), Child::CacheDeployment)["spec"].take();
    assert_eq!(
        (spec(json!({})).get("replicas"), &spec(json!({"replicas": 0}))["replicas"]),
        (None, &json!(0))
    );
    let labels = &spec(json!({}))["template"]["metadata"]["labels"];
    let selects = |child| satisfies(labels, &manifest(json!({}), child)["spec"]["selector"]);
    assert!(selects(Child::CacheService) && !selects(Child::ClientService) && !selects(Child::PeerService));
}

#[test]
fn a_cache_tier_is_made_only_if_asked_for_and_removed_when_it_is_not() {
    let steps = |spec: Value| {
        let mut world = World::new(spec);
        world.observed.optional_children = Child::CACHE_TIER.into();
        world.plan().independent
    };
    assert!(steps(json!({"cacheTier": {}})).starts_with(&Child::CACHE_TIER.map(Step::Ensure)));
    assert!(steps(json!({})).starts_with(&Child::CACHE_TIER.map(Step::Remove)));
}

#[test]
fn a_network_policy_never_has_a_rule_that_admits_everybody() {
    let rules = |policy: Value| {
        manifest(json!({"security": {"networkPolicy": policy}}), Child::NetworkPolicy)["spec"]["ingress"]
            .take()
    };
    let monitors = json!([{"ipBlock": {"cidr": "192.0.2.0/24"}}]);
    assert_eq!(rules(json!({}))[2]["from"], json!([{"podSelector": {}}]));
    let closed = rules(json!({"clients": [], "monitors": monitors}));
    assert_eq!(closed.as_array().unwrap()[2..], [json!({"from": monitors, "ports": [{"port": 7401}]})]);
}

#[test]
fn a_restore_from_s3_gets_its_secrets_by_reference() {
    let s3 = json!({"url": "s3://b/$(X)", "endpoint": "http://s3:9000", "secretName": "keys"});
    let job = manifest(json!({"restoreFrom": {"s3": s3}}), Child::Restore);
    let container = &job["spec"]["template"]["spec"]["containers"][0];
    assert_eq!(container["command"], json!(["/usr/local/bin/gmu", "restore", "--if-empty", "s3://b/$$(X)"]));
    assert_eq!(container["envFrom"], json!([{"secretRef": {"name": "keys"}}]));
    let token = json!({"name": "GMU_TOKEN", "valueFrom": {"secretKeyRef": {"name": "demo-credentials", "key": "read-write"}}});
    assert!(satisfies(
        &container["env"],
        &json!([{"name": "AWS_ENDPOINT", "value": "http://s3:9000"}, token])
    ));
}

#[test]
fn pods_get_no_more_than_they_need() {
    let rule = json!({"apiGroups": [""], "resources": ["configmaps"], "resourceNames": ["demo-view"], "verbs": ["get", "update"]});
    assert_eq!(manifest(json!({}), Child::Role)["rules"], json!([rule]));
    assert_eq!(pod(json!({}))["spec"]["containers"][0]["securityContext"]["readOnlyRootFilesystem"], true);
    let spec = json!({"cacheTier": {}, "restoreFrom": {"volume": {"claimName": "backups"}}});
    for child in [Child::StatefulSet, Child::CacheDeployment, Child::Restore] {
        let text = manifest(spec.clone(), child).to_string();
        assert!(text.contains("\"demo-tls\"") && !text.contains("\"demo-ca\""), "{text}");
    }
}

#[test]
fn an_unready_pod_can_be_evicted_unless_its_keys_would_be_lost() {
    let policy = |durability| {
        manifest(json!({"durability": durability}), Child::Budget)["spec"]["unhealthyPodEvictionPolicy"]
            .take()
    };
    assert_eq!([policy("Sync"), policy("None")], ["AlwaysAllow", "IfHealthyBudget"]);
}

#[test]
fn o24_by_default_a_pod_requests_all_the_memory_that_it_may_fill() {
    for child in [Child::StatefulSet, Child::CacheDeployment] {
        let manifest = manifest(json!({"cacheTier": {}}), child);
        let resources = &manifest["spec"]["template"]["spec"]["containers"][0]["resources"];
        assert!(resources["limits"]["memory"].is_string());
        assert!(resources["requests"]["memory"].is_null(), "Kubernetes would not take the limit for it");
    }
}

#[test]
fn a_pod_template_adds_to_the_operators_and_cannot_take_its_labels() {
    let mount = json!({"name": "data", "mountPath": "/also"});
    let env = json!([{"name": "RUST_LOG", "value": "trace"}, {"name": "A", "value": "b"}]);
    let overlay = json!({
        "metadata": {"labels": {"app.kubernetes.io/instance": "other"}, "annotations": {"gmu.io/template": "x"}},
        "spec": {
            "terminationGracePeriodSeconds": 5,
            "containers": [{"name": "proxy", "image": "proxy:1"}, {"name": "gmu", "env": env, "volumeMounts": [mount]}],
            "volumes": [{"name": "scratch", "emptyDir": {}}],
        },
    });
    let (plain, merged) = (pod(json!({})), pod(json!({"podTemplate": overlay})));
    let names = |at| {
        Value::from_iter(merged.pointer(at).unwrap().as_array().unwrap().iter().map(|it| it["name"].clone()))
    };
    assert_eq!(names("/spec/containers"), json!(["gmu", "proxy"]));
    assert_eq!(names("/spec/volumes"), json!(["credentials", "tls", "intent", "scratch"]));
    assert_eq!(names("/spec/containers/0/env"), json!(["POD_NAME", "RUST_LOG", "A"]));
    assert_eq!(
        names("/spec/containers/0/volumeMounts"),
        json!(["credentials", "tls", "intent", "data", "data"])
    );
    assert_eq!(merged["spec"]["containers"][0]["env"][1], env[0]);
    assert_eq!(merged["spec"]["terminationGracePeriodSeconds"], 5);
    assert_eq!(merged["metadata"]["labels"], plain["metadata"]["labels"]);
    let digest = |pod: &Value| pod["metadata"]["annotations"]["gmu.io/template"].clone();
    assert!(digest(&merged) != "x" && digest(&merged) != digest(&plain));
}

#[test]
fn a_service_is_exposed_only_as_asked() {
    assert_eq!(manifest(json!({}), Child::ClientService)["spec"].get("type"), None);
    let service =
        json!({"type": "LoadBalancer", "annotations": {"a": "b"}, "trafficDistribution": "PreferSameZone"});
    let [own, caches] = [Child::ClientService, Child::CacheService].map(|child| {
        let it = manifest(json!({"service": service}), child);
        json!([it["spec"]["type"], it["metadata"]["annotations"]["a"], it["spec"]["trafficDistribution"]])
    });
    assert_eq!(
        [own, caches],
        [json!(["LoadBalancer", "b", "PreferSameZone"]), json!([null, null, "PreferSameZone"])]
    );
}

#[test]
fn o22_redis_connections_move_only_if_asked() {
    let rebalance = |spec| json!(World::new(spec).plan().intent.rebalance);
    assert_eq!(rebalance(json!({})), "GrpcAndHttp");
    assert_eq!(rebalance(json!({"service": {"rebalanceConnections": true}})), "All");
}
