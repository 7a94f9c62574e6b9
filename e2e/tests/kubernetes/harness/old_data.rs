//! The data and the checks of `e2e/tests/upgraded`, whose `stage.py` says what each stage expects of the cluster.

use std::net::SocketAddr;

use kube::ResourceExt;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Cluster, Run, faults, settings};

/// It holds what one stage notes for the next.
pub struct OldData(TempDir);

impl OldData {
    /// The cluster must run the last release.
    #[track_caller]
    pub fn write(cluster: &Cluster) -> Self {
        let data = Self(TempDir::new().expect("a temporary folder"));
        data.check(cluster, "release", &[]);
        data
    }

    #[track_caller]
    pub fn check(&self, cluster: &Cluster, stage: &str, users: &[&str]) {
        let mut passwords = json!({"default": cluster.secret("credentials", "admin")});
        for user in users {
            passwords[user] = cluster.secret(&format!("user-{user}"), "password").into();
        }
        let cache = format!("{}-cache.{}.svc", cluster.name, cluster.namespace.name);
        let description = json!({
            "storage": storage_nodes(cluster),
            "cache": addresses(|port| format!("{cache}:{port}")),
            "passwords": passwords,
            "protocol": "GMU",
            "program": settings::binary(),
            "notes": self.0.path(),
        });
        // The suite shows only what a program writes to standard error.
        let (python, script) = (settings::python(), settings::source("e2e/tests/upgraded/stage.py"));
        let run = Run::new("sh").args(&["-c", r#""$0" -B "$@" >&2"#, &python, &script, stage]);
        run.env("GMU_UPGRADED", &description.to_string()).succeeds();
    }
}

fn addresses(of_port: impl Fn(u16) -> String) -> Value {
    json!({"grpc": of_port(7400), "http": of_port(7401), "resp": of_port(7402)})
}

/// By their addresses, since for a moment DNS may give one that has passed to another pod.
fn storage_nodes(cluster: &Cluster) -> Vec<Value> {
    let pods = cluster.pods().expect("a list of pods").into_iter();
    Vec::from_iter(pods.map(|pod| {
        let folder = faults::volume_folder(cluster, &pod.name_any());
        let address = pod.status.and_then(|it| it.pod_ip?.parse().ok()).expect("the pod has an address");
        let mut node = addresses(|port| SocketAddr::new(address, port).to_string());
        node["folder"] = json!(folder);
        node
    }))
}
