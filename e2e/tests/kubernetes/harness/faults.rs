//! The faults that only `e2e/cluster` can stage.

use std::path::PathBuf;

use super::undo::Undo;
use super::{Cluster, Run, operator, settings};

fn state_folder() -> PathBuf {
    settings::own_cluster().expect("this test needs e2e/cluster: run e2e/kubernetes without --context")
}

fn fault(arguments: &[&str]) -> Run {
    state_folder();
    Run::new(&settings::source("e2e/cluster/cluster")).args(&["fault"]).args(arguments)
}

fn strike(name: &str, cluster: &Cluster, ordinals: &[usize]) {
    let command = fault(&[name, &cluster.namespace.name]);
    ordinals.iter().fold(command, |command, &ordinal| command.args(&[&cluster.pod(ordinal)])).succeeds();
}

/// Sends SIGKILL to the nodes, all at once.
pub fn kill(cluster: &Cluster, ordinals: &[usize]) {
    strike("kill", cluster, ordinals);
}

/// Kills the nodes and empties their volumes.
pub fn wipe(cluster: &Cluster, ordinals: &[usize]) {
    strike("wipe", cluster, ordinals);
}

/// Sends SIGKILL to the operator. Returns the pod that leads next. It is a new one with a new lease, since
/// the kubelet's back-off and the old lease would each take longer than the rest of a test.
pub fn kill_operator(pod: &str) -> String {
    fault(&["kill", operator::NAMESPACE, pod]).succeeds();
    operator::ask(&["delete", "pod", pod]).succeeds();
    operator::ask(&["delete", "lease/gmu-operator"]).succeeds();
    operator::leader()
}

pub fn stop_api_server() -> Undo {
    let undo = Undo::by(fault(&["start-api-server"]));
    fault(&["stop-api-server"]).succeeds();
    undo
}

/// Pods that start from now on reach the API server and DNS, but no other pod.
pub fn isolate_new_pods() -> Undo {
    let undo = Undo::by(fault(&["reconnect-pods"]));
    fault(&["isolate-new-pods"]).succeeds();
    undo
}

/// The API server's record of the writes that pods have sent it, one JSON object to a line.
pub fn api_write_log() -> PathBuf {
    state_folder().join("logs/api-writes.jsonl")
}

/// Where the machine keeps a storage pod's volume.
pub(super) fn volume_folder(cluster: &Cluster, pod: &str) -> PathBuf {
    let volume = cluster.namespace.field(&format!("persistentvolumeclaim/data-{pod}"), "{.spec.volumeName}");
    state_folder().join("volumes").join(volume.expect("the pod has a claim"))
}
