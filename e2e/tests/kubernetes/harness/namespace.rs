//! A test's own namespace, and its turn on the operator and the machine.

use std::any::Any;
use std::sync::{PoisonError, RwLock};

use serde_json::{Value, json};

use super::{Cluster, Run, api, kubectl, operator, settings};

static TURNS: RwLock<()> = RwLock::new(());

/// It enforces the restricted Pod Security level. Dropping it deletes it, after a report if the test failed.
pub struct Namespace {
    pub name: String,
    pub(super) client: kube::Client,
    _turn: Box<dyn Any>,
}

impl Namespace {
    /// For a test that may run beside others.
    pub fn shared(prefix: &str) -> Self {
        Self::create(prefix, Box::new(TURNS.read().unwrap_or_else(PoisonError::into_inner)))
    }

    /// For a test that disturbs the operator or Kubernetes, or that measures pauses.
    pub fn alone(prefix: &str) -> Self {
        Self::create(prefix, Box::new(TURNS.write().unwrap_or_else(PoisonError::into_inner)))
    }

    /// Another namespace, within this one's turn.
    pub fn beside(&self, prefix: &str) -> Self {
        Self::create(prefix, Box::new(()))
    }

    fn create(prefix: &str, turn: Box<dyn Any>) -> Self {
        operator::install_once();
        let manifest = restricted(json!({"generateName": format!("gmu-e2e-{prefix}-")}));
        let create = kubectl(&["create", "--filename=-", "--output=jsonpath={.metadata.name}"]);
        Self { name: create.input(manifest).succeeds(), client: api::client(), _turn: turn }
    }

    pub fn kubectl(&self, arguments: &[&str]) -> Run {
        kubectl(&["--namespace", &self.name]).args(arguments)
    }

    /// The value of a JSONPath template for one object or for a kind.
    pub fn field(&self, object: &str, template: &str) -> Result<String, String> {
        self.kubectl(&["get", object, &format!("--output=jsonpath={template}")]).attempt()
    }

    pub fn apply_example(&self, file: &str) -> Run {
        self.kubectl(&["apply", "--filename", &settings::source(&format!("manifests/examples/{file}"))])
    }

    pub fn apply(&self, name: &str, spec: Value) -> Run {
        self.apply_as("GmuCluster", name, spec)
    }

    pub fn apply_as(&self, kind: &str, name: &str, spec: Value) -> Run {
        let manifest = json!({
            "apiVersion": "gmu.io/v1alpha1",
            "kind": kind,
            "metadata": {"name": name},
            "spec": spec,
        });
        self.kubectl(&["apply", "--filename=-"]).input(manifest)
    }

    /// A claim on a volume for backups.
    #[track_caller]
    pub fn claim(&self, name: &str) {
        let claim = json!({"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": {"name": name},
            "spec": {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}});
        self.kubectl(&["apply", "--filename=-"]).input(claim).succeeds();
    }

    /// Creates a cluster named `demo`, and waits until it is ready.
    #[track_caller]
    pub fn start(&self, spec: Value) -> Cluster<'_> {
        self.apply("demo", spec).succeeds();
        let cluster = self.cluster("demo");
        cluster.await_ready();
        cluster
    }

    pub fn cluster(&self, name: &str) -> Cluster<'_> {
        Cluster { namespace: self, name: name.to_owned() }
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let mut commands = Vec::new();
        if std::thread::panicking() {
            let report = settings::source("e2e/cluster/report");
            for namespace in [&self.name, operator::NAMESPACE] {
                commands.push(Run::new(&report).args(&[&settings::context(), namespace]));
            }
        }
        // Pods go first and in haste, so that they take no processor time from the next test.
        commands.extend([
            self.kubectl(&[
                "delete",
                "gmuclusters,gmubackups,statefulsets,deployments,jobs,pods",
                "--all",
                "--now",
                "--wait=false",
            ]),
            kubectl(&["delete", "namespace", &self.name, "--wait=false"]),
        ]);
        for command in commands {
            println!("{}", command.attempt().unwrap_or_else(|error| error));
        }
    }
}

pub(super) fn restricted(mut metadata: Value) -> Value {
    metadata["labels"] = json!({"pod-security.kubernetes.io/enforce": "restricted"});
    json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})
}
