//! How clients in the suite reach nodes. Inside `e2e/cluster` names and Services work as they do in a
//! pod. Any other cluster is reached through `kubectl port-forward`.

use std::io;
use std::process::Stdio;

use gmu_client::{Access, Client};
use k8s_openapi::api::core::v1::{Pod, Secret};
use kube::api::ListParams;
use kube::{Api, ResourceExt};
use tokio::io::{AsyncBufReadExt, BufReader, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::Command;
use tokio::task::JoinSet;

use super::api::RUNTIME;
use super::{Cluster, block_on, eventually, is_ready, kubectl, settings};

const GRPC_PORT: u16 = 7400;
const RESP_PORT: u16 = 7402;

pub struct Route {
    /// `HOST:PORT`, good until the route is dropped.
    pub endpoint: String,
    /// The token for reads and writes.
    pub token: String,
    pub access: Access,
    _relay: JoinSet<()>,
}

impl Route {
    /// Waits, since a Service and DNS learn of a ready pod a moment after the operator does.
    #[track_caller]
    pub fn connect(&self) -> Client {
        eventually(&format!("a connection to {}", self.endpoint), || self.try_connect())
    }

    pub fn try_connect(&self) -> Result<Client, String> {
        block_on(Client::connect_with([&self.endpoint], &self.access)).map_err(|error| error.to_string())
    }

    /// The same way, with TLS.
    pub fn trusting(self, authorities: &str) -> Self {
        Self { access: self.access.tls(authorities), ..self }
    }
}

impl Cluster<'_> {
    /// An entry of the Secret whose name ends so, once there is one.
    #[track_caller]
    pub fn secret(&self, suffix: &str, key: &str) -> String {
        let secrets = Api::<Secret>::namespaced(self.namespace.client.clone(), &self.namespace.name);
        eventually(&format!("{key} in the Secret {}-{suffix}", self.name), || {
            let secret = block_on(secrets.get(&format!("{}-{suffix}", self.name)))
                .map_err(|error| error.to_string())?;
            let entry = secret.data.unwrap_or_default().remove(key).ok_or("there is no such entry")?;
            Ok(String::from_utf8_lossy(&entry.0).into_owned())
        })
    }

    pub fn route(&self) -> Route {
        self.route_by(&self.name, GRPC_PORT, self.selector())
    }

    pub fn route_to_resp(&self) -> Route {
        self.route_by(&self.name, RESP_PORT, self.selector())
    }

    pub fn route_to_caches(&self) -> Route {
        self.route_by(&format!("{}-cache", self.name), GRPC_PORT, self.selector_of("cache"))
    }

    pub fn route_to(&self, ordinal: usize) -> Route {
        let pod = self.pod(ordinal);
        self.route_by(
            &format!("{pod}.{}-peers", self.name),
            GRPC_PORT,
            format!("statefulset.kubernetes.io/pod-name={pod}"),
        )
    }

    fn route_by(&self, host: &str, port: u16, selector: String) -> Route {
        let mut relay = JoinSet::new();
        let endpoint = if settings::own_cluster().is_some() {
            format!("{host}.{}.svc:{port}", self.namespace.name)
        } else {
            let listener = block_on(TcpListener::bind("127.0.0.1:0")).expect("a free port");
            let endpoint = listener.local_addr().expect("a bound port").to_string();
            relay.spawn_on(balance(listener, port, self.pod_api(), selector), RUNTIME.handle());
            endpoint
        };
        let token = self.secret("credentials", "read-write");
        Route { endpoint, access: Access::default().token(&token), token, _relay: relay }
    }
}

/// Deals connections to ready pods, as a Service does. A forward to the Service would stick to one pod.
async fn balance(listener: TcpListener, port: u16, pods: Api<Pod>, selector: String) {
    let mut connections = JoinSet::new();
    while let Ok((connection, _)) = listener.accept().await {
        let listed = pods.list(&ListParams::default().labels(&selector)).await;
        let ready: Vec<_> = listed.into_iter().flatten().filter(is_ready).collect();
        if let Some(turn) = connections.len().checked_rem(ready.len()) {
            connections.spawn(forward(connection, ready[turn].clone(), port));
        }
    }
}

async fn forward(mut connection: TcpStream, pod: Pod, port: u16) -> io::Result<()> {
    let (namespace, port) = (pod.namespace().unwrap_or_default(), format!(":{port}"));
    let run =
        kubectl(&["port-forward", "--namespace", &namespace, "--address=127.0.0.1", &pod.name_any(), &port]);
    let mut child =
        Command::from(run.command).stdout(Stdio::piped()).stderr(Stdio::null()).kill_on_drop(true).spawn()?;
    let mut lines = BufReader::new(child.stdout.take().expect("a pipe")).lines();
    // "Forwarding from 127.0.0.1:PORT -> 7400"
    let line = lines.next_line().await?.unwrap_or_default();
    let mut tunnel = TcpStream::connect(line.split(' ').nth(2).ok_or(io::ErrorKind::NotConnected)?).await?;
    connection.set_nodelay(true)?;
    tunnel.set_nodelay(true)?;
    copy_bidirectional(&mut connection, &mut tunnel).await.map(drop)
}
