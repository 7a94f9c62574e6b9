//! The names, labels and ports of a cluster's objects. Running clusters depend on every one of them.

use std::collections::BTreeMap;

/// The operator's name as a field manager, a label value and a lease.
pub const OPERATOR: &str = "gmu-operator";
/// The name of the volume claim template.
pub const DATA_VOLUME: &str = "data";
/// The intent's key in its ConfigMap, and so its file's name.
pub const INTENT_KEY: &str = "intent.json";

pub mod port {
    pub const GRPC: u16 = 7400;
    pub const HTTP: u16 = 7401;
    pub const RESP: u16 = 7402;
    pub const PEER: u16 = 7403;
}

pub mod label {
    pub const NAME: &str = "app.kubernetes.io/name";
    pub const INSTANCE: &str = "app.kubernetes.io/instance";
    pub const COMPONENT: &str = "app.kubernetes.io/component";
    pub const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
    /// On the Jobs of a GmuBackup: its name.
    pub const BACKUP: &str = "gmu.io/backup";
    /// On a user's Secret: the user's name.
    pub const USER: &str = "gmu.io/user";
    /// No pod has it.
    pub const RESTORING: &str = "gmu.io/restoring";
    pub const ZONE: &str = "topology.kubernetes.io/zone";
}

pub mod annotation {
    /// On every child: the digest of what was applied, which shows when a field must be taken away.
    pub const APPLIED: &str = "gmu.io/applied";
    /// On pods: the digest of the user's pod settings.
    pub const TEMPLATE: &str = "gmu.io/template";
    /// On the intent's ConfigMap and on running pods: the digest of the intent.
    pub const INTENT: &str = "gmu.io/intent";
    /// On the intent and the StatefulSet: the operator's default image when the cluster first ran.
    pub const DEFAULT_IMAGE: &str = "gmu.io/default-image";
    /// On running pods: the versions of the cluster's Secrets.
    pub const SECRETS: &str = "gmu.io/secrets";
    /// On a Job: the digest of the wish that it carries out.
    pub const WISH: &str = "gmu.io/wish";
    /// On a volume: its member has drained, and will be removed whatever the spec says next.
    pub const RETIRED: &str = "gmu.io/retired";
}

/// The kinds of pod.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tier {
    Storage,
    Cache,
    /// It takes or restores a backup, or checks an image.
    Job,
}

#[derive(Clone, Debug)]
pub struct Names {
    pub namespace: String,
    pub cluster: String,
}

impl Names {
    pub fn new(namespace: &str, cluster: &str) -> Self {
        Self { namespace: namespace.to_owned(), cluster: cluster.to_owned() }
    }

    pub fn pod(&self, ordinal: usize) -> String {
        format!("{}-{ordinal}", self.cluster)
    }

    /// A list for a message, cut short when it is long.
    pub fn pods(&self, ordinals: impl IntoIterator<Item = usize>) -> String {
        let names: Vec<_> = ordinals.into_iter().map(|ordinal| self.pod(ordinal)).collect();
        match names.len() {
            0..=4 => names.join(", "),
            count => format!("{} and {} more", names[..3].join(", "), count - 3),
        }
    }

    pub fn volume(&self, ordinal: usize) -> String {
        format!("{DATA_VOLUME}-{}", self.pod(ordinal))
    }

    pub fn pod_ordinal(&self, pod: &str) -> Option<usize> {
        let ordinal = pod.rsplit_once('-')?.1.parse().ok()?;
        (ordinal < gmu_intent::MAX_MEMBERS && self.pod(ordinal) == pod).then_some(ordinal)
    }

    pub fn volume_ordinal(&self, volume: &str) -> Option<usize> {
        self.pod_ordinal(volume.strip_prefix(DATA_VOLUME)?.strip_prefix('-')?)
    }

    pub fn peer_service(&self) -> String {
        format!("{}-peers", self.cluster)
    }

    /// The DNS name that proves membership.
    pub fn member_name(&self) -> String {
        self.host(&self.peer_service())
    }

    pub fn credentials(&self) -> String {
        format!("{}-credentials", self.cluster)
    }

    /// The Secret that a user, or whoever has a role, connects with.
    pub fn user(&self, name: &str) -> String {
        format!("{}-user-{name}", self.cluster)
    }

    /// The Secret that tells the nodes of all users.
    pub fn node_users(&self) -> String {
        format!("{}-node-users", self.cluster)
    }

    /// The Secret with the certificate that the operator issues.
    pub fn certificate(&self) -> String {
        format!("{}-tls", self.cluster)
    }

    pub fn authority(&self) -> String {
        format!("{}-ca", self.cluster)
    }

    pub fn host(&self, service: &str) -> String {
        format!("{service}.{}.svc", self.namespace)
    }

    /// It ends at `svc`, so that the pod's search path supplies whatever domain the cluster has.
    pub fn address(&self, ordinal: usize, port: u16) -> String {
        format!("{}.{}:{port}", self.pod(ordinal), self.member_name())
    }

    /// The labels of the storage pods and their volumes, and of nothing else.
    pub fn selector(&self) -> BTreeMap<&str, &str> {
        self.selector_of(Tier::Storage)
    }

    pub fn selector_of(&self, tier: Tier) -> BTreeMap<&str, &str> {
        let component = match tier {
            Tier::Storage => "storage",
            Tier::Cache => "cache",
            Tier::Job => "job",
        };
        [(label::NAME, "gmu"), (label::INSTANCE, &self.cluster), (label::COMPONENT, component)].into()
    }

    pub fn selector_text(&self) -> String {
        let pairs: Vec<_> = self.selector().iter().map(|(key, value)| format!("{key}={value}")).collect();
        pairs.join(",")
    }

    pub fn labels(&self) -> BTreeMap<&str, &str> {
        self.labels_of(Tier::Storage)
    }

    pub fn labels_of(&self, tier: Tier) -> BTreeMap<&str, &str> {
        self.selector_of(tier).into_iter().chain([(label::MANAGED_BY, OPERATOR)]).collect()
    }

    /// Whether an object with these labels is the operator's.
    pub fn are_ours(&self, tier: Tier, labels: &BTreeMap<String, String>) -> bool {
        self.labels_of(tier).into_iter().all(|(key, value)| labels.get(key).is_some_and(|it| it == value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_clusters_names_have_an_ordinal() {
        let names = Names::new("shop", "demo");
        assert_eq!(names.pod_ordinal("demo-12"), Some(12));
        assert_eq!(names.volume_ordinal("data-demo-0"), Some(0));
        for other in ["demo", "demo-1-0", "demo-01", "demo-+1", "other-1", "demo-128", "data-demo-0"] {
            assert_eq!(names.pod_ordinal(other), None, "{other}");
        }
    }
}
