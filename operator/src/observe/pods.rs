//! The storage pods.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use futures::future::join_all;
use k8s_openapi::api::core::v1::{Node, Pod, PodCondition, PodStatus};
use k8s_openapi::jiff::Timestamp;
use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};

use crate::error::Error;
use crate::memory_limit;
use crate::names::{Names, annotation, label};

#[derive(Clone, Debug, Default)]
pub struct PodState {
    pub uid: Option<String>,
    pub resource_version: Option<String>,
    pub phase: Phase,
    /// When it last became ready or unready.
    pub since: Timestamp,
    /// Kubernetes' word for why it does not run.
    pub problem: Option<String>,
    /// The digest of its settings.
    pub template: String,
    pub image: String,
    pub memory_limit: Option<u64>,
    /// The digest of the intent that its kubelet was last told to mount.
    pub stamp: String,
    pub node: Option<String>,
    pub zone: Option<String>,
    pub ip: Option<IpAddr>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    /// The node's process does not run: the pod is unscheduled, lacks its image, or has crashed.
    #[default]
    Waiting,
    Unready,
    Ready,
    Terminating,
}

impl PodState {
    pub fn is_running(&self) -> bool {
        matches!(self.phase, Phase::Unready | Phase::Ready)
    }

    fn of(pod: &Pod) -> Self {
        let absent = PodStatus::default();
        let status = pod.status.as_ref().unwrap_or(&absent);
        let ready = condition(status, "Ready");
        // Admission may add sidecars.
        let container = status.container_statuses.iter().flatten().find(|container| container.name == "gmu");
        let state = container.and_then(|container| container.state.as_ref());
        let phase = match () {
            () if pod.metadata.deletion_timestamp.is_some() => Phase::Terminating,
            () if ready.is_some_and(|ready| ready.status == "True") => Phase::Ready,
            () if state.is_some_and(|state| state.running.is_some()) => Phase::Unready,
            () => Phase::Waiting,
        };
        let unscheduled = condition(status, "PodScheduled").and_then(|scheduled| scheduled.reason.clone());
        let since = ready.and_then(|ready| ready.last_transition_time.as_ref());
        let ours = pod.spec.iter().flat_map(|spec| &spec.containers).find(|it| it.name == "gmu");
        let annotation = |key| pod.annotations().get(key).cloned().unwrap_or_default();
        Self {
            uid: pod.uid(),
            resource_version: pod.resource_version(),
            phase,
            since: since.map(|time| time.0).unwrap_or_default(),
            problem: state.and_then(|state| state.waiting.as_ref()?.reason.clone()).or(unscheduled),
            template: annotation(annotation::TEMPLATE),
            image: ours.and_then(|container| container.image.clone()).unwrap_or_default(),
            memory_limit: ours.and_then(|container| memory_limit::of(container.resources.as_ref()?)),
            stamp: annotation(annotation::INTENT),
            node: pod.spec.as_ref().and_then(|spec| spec.node_name.clone()),
            zone: pod.labels().get(label::ZONE).cloned(),
            ip: status.pod_ip.as_ref().and_then(|ip| ip.parse().ok()),
        }
    }
}

fn condition<'a>(status: &'a PodStatus, name: &str) -> Option<&'a PodCondition> {
    status.conditions.iter().flatten().find(|condition| condition.type_ == name)
}

pub async fn fetch(client: &Client, names: &Names) -> Result<BTreeMap<usize, PodState>, Error> {
    let api = Api::<Pod>::namespaced(client.clone(), &names.namespace);
    let list = api.list(&ListParams::default().labels(&names.selector_text())).await;
    let list = list.map_err(Error::during("list the pods"))?;
    let mut pods = list
        .iter()
        .filter_map(|pod| Some((names.pod_ordinal(&pod.name_any())?, PodState::of(pod))))
        .collect();
    add_zones_of_nodes(client, &mut pods).await;
    Ok(pods)
}

/// Reading Nodes is a permission that the operator may lack. Members then keep their last known zone.
async fn add_zones_of_nodes(client: &Client, pods: &mut BTreeMap<usize, PodState>) {
    let api = &Api::<Node>::all(client.clone());
    let unplaced = pods.values().filter(|pod| pod.zone.is_none());
    let nodes: BTreeSet<String> = unplaced.filter_map(|pod| pod.node.clone()).collect();
    let reads = nodes.into_iter().map(|name| async move {
        let node = api.get_metadata(&name).await;
        let node = node.inspect_err(|error| tracing::debug!("cannot read Node {name}: {error}")).ok()?;
        Some((name, node.labels().get(label::ZONE)?.clone()))
    });
    let zones: BTreeMap<String, String> = join_all(reads).await.into_iter().flatten().collect();
    for pod in pods.values_mut().filter(|pod| pod.zone.is_none()) {
        pod.zone = pod.node.as_ref().and_then(|node| zones.get(node)).cloned();
    }
}
