//! One GmuCluster: its resource, its pods and what its nodes say.

use std::time::Duration;

use gmu_crds::{GmuCluster, GmuClusterStatus, MemberState};
use gmu_intent::NodeStatus;
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::Api;
use kube::api::{ApiResource, DynamicObject, ListParams};
use serde_json::{Value, json};

use super::{Namespace, Run, block_on, eventually, expect, is_ready, kubectl};

pub struct Cluster<'a> {
    pub namespace: &'a Namespace,
    pub name: String,
}

fn condition<'a>(status: &'a GmuClusterStatus, name: &str) -> Result<&'a Condition, String> {
    let found = status.conditions.iter().find(|condition| condition.type_ == name);
    found.ok_or_else(|| format!("the status has no condition {name}"))
}

impl Cluster<'_> {
    /// Its name for kubectl.
    pub fn object(&self) -> String {
        format!("gmucluster/{}", self.name)
    }

    pub fn pod(&self, ordinal: usize) -> String {
        format!("{}-{ordinal}", self.name)
    }

    pub fn patch(&self, spec: Value) -> Run {
        let patch = json!({"spec": spec}).to_string();
        self.namespace.kubectl(&["patch", &self.object(), "--type=merge", "--patch", &patch])
    }

    pub fn scale(&self, replicas: usize) {
        self.namespace.kubectl(&["scale", &self.object(), &format!("--replicas={replicas}")]).succeeds();
    }

    /// Asks for a rolling restart, as the documentation says to.
    pub fn restart(&self) {
        self.patch(json!({"podAnnotations": {"e2e.gmu.io/restarted": "once"}})).succeeds();
    }

    /// The status, once it describes the current spec.
    pub fn status(&self) -> Result<GmuClusterStatus, String> {
        // Read apart from the spec, which one test makes unreadable.
        let kind = ApiResource::erase::<GmuCluster>(&());
        let api =
            Api::<DynamicObject>::namespaced_with(self.namespace.client.clone(), &self.namespace.name, &kind);
        let mut resource = block_on(api.get(&self.name)).map_err(|error| error.to_string())?;
        let status: Option<GmuClusterStatus> =
            serde_json::from_value(resource.data["status"].take()).map_err(|error| error.to_string())?;
        let current = status.filter(|it| it.observed_generation == resource.metadata.generation);
        current.ok_or_else(|| "the operator has not seen the latest spec".to_owned())
    }

    pub(super) fn pod_api(&self) -> Api<Pod> {
        Api::namespaced(self.namespace.client.clone(), &self.namespace.name)
    }

    pub(super) fn selector(&self) -> String {
        self.selector_of("storage")
    }

    pub(super) fn selector_of(&self, component: &str) -> String {
        format!("app.kubernetes.io/instance={},app.kubernetes.io/component={component}", self.name)
    }

    pub fn pods(&self) -> Result<Vec<Pod>, String> {
        let listed = block_on(self.pod_api().list(&ListParams::default().labels(&self.selector())));
        listed.map(|pods| pods.items).map_err(|error| error.to_string())
    }

    /// Checks the pods too, since the status lags a moment behind a fault.
    #[track_caller]
    pub fn await_ready(&self) -> GmuClusterStatus {
        eventually(&format!("{} to be ready", self.name), || {
            let status = self.status()?;
            let ready = condition(&status, "Ready")?;
            expect(ready.status == "True", ready)?;
            let pods: Vec<_> = self.pods()?.iter().map(is_ready).collect();
            expect(pods == vec![true; status.replicas as usize], ("the pods' readiness", pods))?;
            Ok(status)
        })
    }

    #[track_caller]
    pub fn await_reason(&self, name: &str, reason: &str) -> Condition {
        eventually(&format!("{name} to have the reason {reason}"), || {
            let found = condition(&self.status()?, name)?.clone();
            expect(found.reason == reason, &found).map(|()| found)
        })
    }

    /// Waits until the operator and every node agree on exactly the first `count` members.
    #[track_caller]
    pub fn await_members(&self, count: usize) {
        let expected: Vec<_> = (0..count).map(|ordinal| (self.pod(ordinal), true)).collect();
        eventually(&format!("{count} members"), || {
            let members = self.await_ready().members.into_iter();
            let listed: Vec<_> = members.map(|it| (it.name, it.state == MemberState::Serving)).collect();
            expect(listed == expected, ("the status lists", listed))?;
            (0..count).try_for_each(|ordinal| {
                let members = self.node_status(ordinal)?.view.unwrap_or_default().members.into_iter();
                let mut known: Vec<_> = members.map(|it| (it.name, it.serving)).collect();
                known.sort();
                expect(known == expected, (self.pod(ordinal), "knows", known))
            })
        });
    }

    /// Waits until every node's status document has `value` at the JSON pointer.
    #[track_caller]
    pub fn await_setting(&self, pointer: &str, value: &Value) {
        for ordinal in 0..self.await_ready().replicas as usize {
            eventually(&format!("{} to have {value} at {pointer}", self.pod(ordinal)), || {
                let status = json!(self.node_status(ordinal)?);
                expect(status.pointer(pointer) == Some(value), status.pointer(pointer))
            });
        }
    }

    #[track_caller]
    pub fn await_volumes(&self, count: usize) {
        let expected: Vec<_> = (0..count).map(|ordinal| format!("data-{}", self.pod(ordinal))).collect();
        eventually(&format!("{count} volumes"), || {
            let claims = self.namespace.field("persistentvolumeclaims", "{.items[*].metadata.name}")?;
            expect(claims == expected.join(" "), claims)
        });
    }

    pub fn node_status(&self, ordinal: usize) -> Result<NodeStatus, String> {
        let route = self.route_to(ordinal);
        let client = route.try_connect()?.with_timeout(Duration::from_secs(5));
        let status = block_on(client.status()).map_err(|error| error.to_string())?;
        // For a moment, DNS may give an address that has passed to another pod.
        expect(status.name == self.pod(ordinal), &status.name).map(|()| status)
    }

    /// Goes through the API server, which reaches pods on any cluster.
    pub fn http_get(&self, ordinal: usize, path: &str) -> Result<String, String> {
        let (namespace, pod) = (&self.namespace.name, self.pod(ordinal));
        let url = format!("/api/v1/namespaces/{namespace}/pods/{pod}:7401/proxy{path}");
        kubectl(&["get", "--request-timeout=10s", "--raw", &url]).attempt()
    }

    /// The sum over all nodes of the series of a metric whose labels include `labels`.
    pub fn metric(&self, name: &str, labels: &[&str]) -> Result<f64, String> {
        (0..self.pods()?.len()).map(|ordinal| self.metric_of(ordinal, name, labels)).sum()
    }

    pub fn metric_of(&self, ordinal: usize, name: &str, labels: &[&str]) -> Result<f64, String> {
        let mut sum = 0.0;
        for (series, value) in
            self.http_get(ordinal, "/metrics")?.lines().filter_map(|line| line.rsplit_once(' '))
        {
            if series.split('{').next() == Some(name) && labels.iter().all(|it| series.contains(it)) {
                sum += value.parse::<f64>().map_err(|error| format!("{series} {value}: {error}"))?;
            }
        }
        Ok(sum)
    }

    #[track_caller]
    pub fn await_event(&self, reason: &str) {
        eventually(&format!("an event with the reason {reason}"), || {
            let reasons = self.namespace.field("events", "{.items[*].reason}")?;
            expect(reasons.split(' ').any(|it| it == reason), reasons)
        });
    }
}
