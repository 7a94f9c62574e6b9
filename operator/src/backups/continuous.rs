//! Asks the pod of a continuous backup how far it has come.

use std::net::SocketAddr;
use std::time::Duration;

use gmu_crds::ListedBackup;
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::jiff::Timestamp;
use kube::Client;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::verdict::Verdict;
use crate::jobs;
use crate::names::{label, port};

const ANSWER_WITHIN: Duration = Duration::from_secs(3);
const MOST_BYTES: u64 = 64 << 10;

pub async fn observe(client: &Client, namespace: &str, name: &str) -> Verdict {
    let mut pods = jobs::pods_with(client, namespace, &format!("{}={name}", label::BACKUP)).await;
    let Some(pod) = pods.pop() else { return Verdict::waiting("its pod has not been made yet") };
    match timeout(ANSWER_WITHIN, ask(&pod)).await {
        Ok(Some(backups)) => Verdict::following(backups, Timestamp::now()),
        _ => jobs::trouble(pod).map_or(Verdict::waiting("its pod does not answer yet"), Verdict::failed),
    }
}

async fn ask(pod: &Pod) -> Option<Vec<ListedBackup>> {
    let address = SocketAddr::new(pod.status.as_ref()?.pod_ip.as_ref()?.parse().ok()?, port::PEER);
    let mut answer = Vec::new();
    TcpStream::connect(address).await.ok()?.take(MOST_BYTES).read_to_end(&mut answer).await.ok()?;
    serde_json::from_slice(&answer).ok()
}
