//! Nodes with tokens and certificates, started as the operator starts them.

use std::fs::{self, File};
use std::net::{TcpListener, UdpSocket};
use std::path::PathBuf;
use std::process::{Child, Stdio};

use gmu_client::{Access, Client};
use gmu_intent::{Intent, IntentMember};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tempfile::TempDir;

use super::{Http, gmu, resp::Resp, until};

pub type Authority = CertifiedIssuer<'static, KeyPair>;

/// The name that the members' certificates have.
pub const MEMBER: &str = "demo-peers.test";

pub struct Guarded {
    pub authority: Authority,
    root: TempDir,
    /// The first of each node's four ports, claimed as `gmu dev` claims them.
    ports: [(u16, UdpSocket); 3],
    processes: Vec<Child>,
}

pub fn authority() -> Authority {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(rcgen::DnType::CommonName, fastrand::u64(..).to_string());
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

/// The token that a role starts with.
pub fn token(role: &str) -> String {
    format!("secret-of-{role}")
}

fn claim() -> (u16, UdpSocket) {
    let is_free = |port| TcpListener::bind(("127.0.0.1", port)).is_ok();
    let mut firsts = std::iter::repeat_with(|| fastrand::u16(2500..8000) * 4);
    firsts
        .find_map(|first| {
            Some((
                first,
                UdpSocket::bind(("127.0.0.1", first)).ok().filter(|_| (first..first + 4).all(is_free))?,
            ))
        })
        .unwrap()
}

impl Guarded {
    /// Nodes 0 and 1 hold one copy of each key between them. Node 2 is a cache member.
    pub fn start(flags: &[&str]) -> Self {
        let mut cluster = Self {
            authority: authority(),
            root: TempDir::new().unwrap(),
            ports: [(); 3].map(|()| claim()),
            processes: Vec::new(),
        };
        ["admin", "read-write", "read-only"]
            .iter()
            .for_each(|role| cluster.write(&format!("tokens/{role}"), token(role) + "\n"));
        cluster.issue("tls", &cluster.authority, MEMBER, &cluster.authority.pem());
        let member = |node| IntentMember {
            name: format!("node-{node}"),
            address: cluster.address(node, 3),
            client_address: Some(cluster.address(node, 0)),
            ..IntentMember::default()
        };
        let intent = Intent {
            cluster: "demo".into(),
            revision: 1,
            members: vec![member(0), member(1)],
            replication_factor: 1,
            ..Intent::default()
        };
        cluster.write(
            "intent.json",
            serde_json::to_string(&Intent { replace_after: super::PATIENCE, ..intent }).unwrap(),
        );
        (0..3).for_each(|node| cluster.run(node, flags));
        until("every node is ready", || {
            (0..3).all(|node| cluster.http(node).try_get("/readyz").is_some_and(|reply| reply.status == 200))
        });
        cluster
    }

    fn run(&mut self, node: usize, flags: &[&str]) {
        let mut command = gmu();
        if node < 2 {
            command.args([
                "node",
                "--intent=intent.json",
                "--view-file=view.json",
                &format!("--data-dir=node-{node}"),
                "--peer",
                &self.address(node, 3),
            ]);
        } else {
            command.args(["cache-node", "--join", &self.address(0, 3)]);
        }
        command
            .args([
                "--end-with-parent",
                &format!("--name=node-{node}"),
                "--credentials=tokens",
                "--tls=tls",
                "--tls-name",
                MEMBER,
            ])
            .args(flags);
        command.args(
            [(0, "grpc"), (1, "http"), (2, "resp")]
                .map(|(offset, flag)| format!("--{flag}={}", self.address(node, offset))),
        );
        let log = File::options().create(true).append(true).open(self.path("log")).unwrap();
        self.processes.push(
            command
                .env("RUST_LOG", "info,gmu=debug")
                .current_dir(&self.root)
                .stdin(Stdio::piped())
                .stderr(log)
                .spawn()
                .unwrap(),
        );
    }

    /// Writes the three files of a TLS Secret.
    pub fn issue(&self, folder: &str, authority: &Authority, name: &str, trusted: &str) {
        let (key, params) = (
            KeyPair::generate().unwrap(),
            CertificateParams::new([name, "127.0.0.1"].map(String::from)).unwrap(),
        );
        self.write(&format!("{folder}/ca.crt"), trusted);
        self.write(&format!("{folder}/tls.key"), key.serialize_pem());
        self.write(&format!("{folder}/tls.crt"), params.signed_by(&key, authority).unwrap().pem());
    }

    pub fn write(&self, file: &str, text: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(file).parent().unwrap()).unwrap();
        fs::write(self.path("new"), text)
            .and_then(|()| fs::rename(self.path("new"), self.path(file)))
            .unwrap();
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.root.path().join(file)
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    /// The offsets are gRPC, HTTP, Redis and peers.
    pub fn address(&self, node: usize, offset: u16) -> String {
        format!("127.0.0.1:{}", self.ports[node].0 + offset)
    }

    pub fn http(&self, node: usize) -> Http {
        Http(self.address(node, 1))
    }

    pub fn resp(&self, node: usize) -> Resp {
        Resp::connect(self.address(node, 2))
    }

    pub async fn client(&self, node: usize, access: Access) -> Client {
        Client::connect_with([self.address(node, 0)], &access).await.unwrap()
    }
}

impl Drop for Guarded {
    fn drop(&mut self) {
        self.processes.iter_mut().for_each(|child| drop(child.kill().and_then(|()| child.wait())));
        if std::thread::panicking() {
            eprintln!("{}", self.log());
        }
    }
}
