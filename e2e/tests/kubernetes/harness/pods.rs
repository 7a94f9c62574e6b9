//! Which pods are down, and which have restarted.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use kube::runtime::watcher::Event;

use super::{Cluster, History, eventually, expect};

pub fn is_ready(pod: &Pod) -> bool {
    let mut conditions = pod.status.iter().flat_map(|status| status.conditions.iter().flatten());
    pod.metadata.deletion_timestamp.is_none()
        && conditions.any(|it| it.type_ == "Ready" && it.status == "True")
}

/// Kubernetes replaces those by itself, beside the operator's restarts.
fn is_storage(pod: &Pod) -> bool {
    pod.labels().get("app.kubernetes.io/component").is_some_and(|component| component == "storage")
}

/// The container of each pod at one moment. It changes when the pod is replaced or its process ends.
#[derive(Debug, PartialEq, Eq)]
pub struct Processes(BTreeMap<String, Option<String>>);

impl Processes {
    #[track_caller]
    pub fn of(cluster: &Cluster) -> Self {
        let container = |pod: Pod| pod.status?.container_statuses?.into_iter().next()?.container_id;
        let pods = cluster.pods().expect("a list of pods").into_iter();
        Self(pods.map(|pod| (pod.name_any(), container(pod))).collect())
    }

    /// The pods that have run another process since.
    pub fn restarted(&self, cluster: &Cluster) -> Vec<String> {
        let now = Self::of(cluster).0.into_iter();
        now.filter(|(pod, it)| it.is_some() && self.0.get(pod) != Some(it)).map(|(pod, _)| pod).collect()
    }

    #[track_caller]
    pub fn await_restart(&self, cluster: &Cluster, ordinals: &[usize]) {
        let expected: Vec<_> = ordinals.iter().map(|&ordinal| cluster.pod(ordinal)).collect();
        eventually(&format!("exactly {expected:?} to restart"), || {
            let restarted = self.restarted(cluster);
            expect(restarted == expected, restarted)
        });
    }

    #[track_caller]
    pub fn assert_unchanged(&self, cluster: &Cluster) {
        assert_eq!(&Self::of(cluster), self, "a pod restarted");
    }
}

/// Follows the storage pods of a namespace whose number of members does not change.
pub struct Downtime(History<Pod>);

impl Downtime {
    pub fn record(cluster: &Cluster) -> Self {
        Self(History::record(cluster.namespace))
    }

    #[track_caller]
    pub fn assert_one_pod_at_a_time(mut self) {
        let mut down = BTreeSet::new();
        let mut ever = false;
        for event in self.0.events() {
            match event {
                Event::InitApply(pod) | Event::Apply(pod) | Event::Delete(pod) if !is_storage(pod) => {
                    continue;
                }
                Event::InitApply(pod) | Event::Apply(pod) if is_ready(pod) => down.remove(&pod.name_any()),
                Event::InitApply(pod) | Event::Apply(pod) | Event::Delete(pod) => down.insert(pod.name_any()),
                Event::Init | Event::InitDone => continue,
            };
            assert!(down.len() <= 1, "{down:?} were down together");
            ever |= !down.is_empty();
        }
        assert!(ever, "no pod went down at all");
    }
}
