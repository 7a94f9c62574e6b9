//! A spec that has been checked, with its text parsed and its defaults resolved.
//!
//! Admission checks the same and more, but a stored resource may be older than the rules.

use std::time::Duration;

use gmu_crds::{
    CacheTierSpec, GmuClusterSpec, PodSpec, PullPolicy, RestoreFrom, SecuritySpec, ServiceSpec, UserSpec,
};
use gmu_intent::{
    CacheSettings, DEFAULT_FAILOVER, Durability, Eviction, Isolation, MAX_MEMBERS, Multicast, Protocol,
    Rules, Strategy,
};
use serde::{Deserialize, Serialize};

use crate::image_check::ImageCheck;
use crate::names::Names;
use crate::{digest, quantity};

const DEFAULT_SHRINK_AFTER: Duration = Duration::from_mins(5);

#[derive(Clone, Debug)]
pub struct Desired {
    pub names: Names,
    pub replicas: usize,
    pub autoscaling: Option<Autoscaling>,
    pub replication_factor: usize,
    pub rules: Rules,
    pub durability: Durability,
    pub eviction: Eviction,
    pub cache: CacheSettings,
    pub cache_tier: Option<CacheTierSpec>,
    pub security: SecuritySpec,
    pub users: Vec<UserSpec>,
    pub service: ServiceSpec,
    pub restore_from: Option<RestoreFrom>,
    pub replace_after: Duration,
    /// Like the next, it is absent if it is the default.
    pub min_copies: Option<usize>,
    pub failover_after: Option<Duration>,
    pub accept_data_loss: Option<u64>,
    pub hold_version: bool,
    pub hibernate: bool,
    pub paused: bool,
    pub claim: Claim,
    pub default_image: Image,
    /// Its image and pull policy are always set.
    pub pod: PodSpec,
    /// The digest of `pod`, `clientTls` and `caSecretName`. It leaves out what the operator adds to a pod, so that
    /// a new operator version restarts no storage pod.
    pub template: String,
    /// Set while the spec's image has yet to prove that it supports the cluster's version.
    pub image_check: Option<ImageCheck>,
}

#[derive(Clone, Copy, Debug)]
pub struct Autoscaling {
    pub max_replicas: usize,
    /// The part of its room for data that the fullest node may use.
    pub target: f64,
    pub shrink_after: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Image {
    pub name: String,
    pub pull_policy: PullPolicy,
}

/// What a new volume asks for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    pub bytes: u64,
    pub class: Option<String>,
}

impl Claim {
    /// The size as a quantity, in a unit that keeps it exact.
    pub fn size(&self) -> String {
        let short = quantity::display(self.bytes);
        if quantity::bytes(&short) == Some(self.bytes) { short } else { self.bytes.to_string() }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("spec.{field} is {value:?}, but must be {expected}")]
pub struct Invalid {
    field: &'static str,
    value: String,
    expected: &'static str,
}

impl Desired {
    pub fn new(names: &Names, spec: &GmuClusterSpec, default_image: &Image) -> Result<Self, Invalid> {
        let mut pod = spec.pod.clone();
        pod.image.get_or_insert_with(|| default_image.name.clone());
        pod.image_pull_policy.get_or_insert(default_image.pull_policy);
        let min_copies = spec.min_copies.map(|least| count("minCopies", least)).transpose()?;
        let failover_after =
            spec.failover_after.as_ref().map(|text| duration("failoverAfter", text)).transpose()?;
        if spec.hibernate && spec.durability == gmu_crds::Durability::None {
            let expected = "false while spec.durability is None";
            return Err(Invalid { field: "hibernate", value: true.to_string(), expected });
        }
        Ok(Self {
            names: names.clone(),
            replicas: count("replicas", spec.replicas)?,
            autoscaling: spec.autoscaling.as_ref().map(autoscaling).transpose()?,
            replication_factor: count("replicationFactor", spec.replication_factor)?,
            rules: rules(spec)?,
            durability: match spec.durability {
                gmu_crds::Durability::Sync => Durability::Sync,
                gmu_crds::Durability::Async => Durability::Async,
                gmu_crds::Durability::None => Durability::None,
            },
            eviction: match spec.eviction {
                None | Some(gmu_crds::Eviction::None) => Eviction::None,
                Some(gmu_crds::Eviction::Volatile) => Eviction::Volatile,
                Some(gmu_crds::Eviction::All) => Eviction::All,
            },
            cache: cache(&spec.cache)?,
            cache_tier: spec.cache_tier.clone(),
            security: spec.security.clone(),
            users: spec.users.clone(),
            service: spec.service.clone().unwrap_or_default(),
            restore_from: spec.restore_from.clone(),
            replace_after: duration("replaceAfter", &spec.replace_after)?,
            min_copies: min_copies.filter(|&least| least > 1),
            failover_after: failover_after.filter(|&after| after != DEFAULT_FAILOVER),
            accept_data_loss: spec.accept_data_loss.and_then(|epoch| epoch.try_into().ok()),
            hold_version: spec.hold_version,
            hibernate: spec.hibernate,
            paused: spec.paused,
            claim: Claim {
                bytes: size("storage.size", &spec.storage.size)?,
                class: spec.storage.storage_class_name.clone(),
            },
            default_image: default_image.clone(),
            template: template(&pod, &spec.security),
            pod,
            image_check: None,
        })
    }

    pub fn set_image(&mut self, image: &str) {
        self.pod.image = Some(image.to_owned());
        self.template = template(&self.pod, &self.security);
    }

    /// The Secret with the members' certificate.
    pub fn tls_secret(&self) -> String {
        self.security.tls_secret_name.clone().unwrap_or_else(|| self.names.certificate())
    }

    /// The Secret with the authorities that members trust.
    pub fn ca_secret(&self) -> String {
        self.security.ca_secret_name.clone().unwrap_or_else(|| self.tls_secret())
    }
}

fn template(pod: &PodSpec, security: &SecuritySpec) -> String {
    match (&security.ca_secret_name, security.client_tls) {
        (None, false) => digest::of(pod),
        (None, true) => digest::of(&(pod, "clientTls")),
        both => digest::of(&(pod, both)),
    }
}

fn autoscaling(spec: &gmu_crds::AutoscalingSpec) -> Result<Autoscaling, Invalid> {
    let shrink_after = spec.shrink_after.as_ref().map(|text| duration("autoscaling.shrinkAfter", text));
    Ok(Autoscaling {
        max_replicas: count("autoscaling.maxReplicas", spec.max_replicas)?,
        target: f64::from(spec.target_memory_percent) / 100.0,
        shrink_after: shrink_after.transpose()?.unwrap_or(DEFAULT_SHRINK_AFTER),
    })
}

fn rules(spec: &GmuClusterSpec) -> Result<Rules, Invalid> {
    let mut rules = Rules::of(match spec.protocol {
        gmu_crds::Protocol::Gmu => Protocol::Gmu,
        gmu_crds::Protocol::Score => Protocol::Score,
        gmu_crds::Protocol::Tom => Protocol::Tom,
        gmu_crds::Protocol::TwoPhase => Protocol::TwoPhase,
        gmu_crds::Protocol::RamDur => Protocol::RamDur,
    });
    match spec.multicast {
        Some(gmu_crds::Multicast::TwoStep) => rules.multicast = Multicast::TwoStep,
        Some(gmu_crds::Multicast::ThreeStep) => rules.multicast = Multicast::ThreeStep,
        None => {}
    }
    if let Some(text) = &spec.lock_timeout {
        rules.lock_timeout = duration("lockTimeout", text)?.min(Rules::LONGEST_LOCK_TIMEOUT);
    }
    let Some(level) = spec.isolation else { return Ok(rules) };
    let isolation = match level {
        gmu_crds::Isolation::ReadCommitted => Isolation::ReadCommitted,
        gmu_crds::Isolation::RepeatableRead => Isolation::RepeatableRead,
        gmu_crds::Isolation::WriteSkewCheck => Isolation::WriteSkewCheck,
        gmu_crds::Isolation::UpdateSerializable => Isolation::UpdateSerializable,
        gmu_crds::Isolation::Serializable => Isolation::Serializable,
    };
    let expected = "a level that spec.protocol offers";
    rules.at(Some(isolation)).map_err(|_| Invalid {
        field: "isolation",
        value: format!("{level:?}"),
        expected,
    })
}

fn cache(spec: &gmu_crds::CacheSpec) -> Result<CacheSettings, Invalid> {
    Ok(CacheSettings {
        strategy: match spec.strategy {
            gmu_crds::Strategy::None => Strategy::None,
            gmu_crds::Strategy::Eager => Strategy::Eager,
            gmu_crds::Strategy::Batch => Strategy::Batch,
            gmu_crds::Strategy::Lazy => Strategy::Lazy,
            gmu_crds::Strategy::Adaptive => Strategy::Adaptive,
        },
        batch_interval: duration("cache.batchInterval", &spec.batch_interval)?,
        max_staleness: duration("cache.maxStaleness", &spec.max_staleness)?,
        max_bytes: size("cache.maxSize", &spec.max_size)?,
        leases: spec.leases,
    })
}

fn count(field: &'static str, value: i32) -> Result<usize, Invalid> {
    let count = usize::try_from(value).ok().filter(|count| (1..=MAX_MEMBERS).contains(count));
    count.ok_or_else(|| Invalid { field, value: value.to_string(), expected: "from 1 to 128" })
}

fn duration(field: &'static str, text: &str) -> Result<Duration, Invalid> {
    let duration = humantime::parse_duration(text).ok().filter(|duration| !duration.is_zero());
    duration.ok_or_else(|| Invalid { field, value: text.to_owned(), expected: "a duration such as 1s" })
}

fn size(field: &'static str, text: &str) -> Result<u64, Invalid> {
    let bytes = quantity::bytes(text).filter(|bytes| *bytes > 0);
    bytes.ok_or_else(|| Invalid { field, value: text.to_owned(), expected: "a size such as 256Mi" })
}

#[cfg(test)]
pub mod tests {
    use serde_json::{Value, json};

    use super::*;

    pub fn image(name: &str) -> Image {
        Image { name: name.into(), pull_policy: PullPolicy::IfNotPresent }
    }

    fn validate(spec: Value) -> Result<Desired, Invalid> {
        Desired::new(&Names::new("shop", "demo"), &serde_json::from_value(spec).unwrap(), &image("gmu:1"))
    }

    pub fn desired(spec: Value) -> Desired {
        validate(spec).unwrap()
    }

    /// If this fails, upgrading to this operator would restart every pod of every cluster.
    #[test]
    fn o12_the_template_digest_never_changes() {
        // The API server stored the first release's defaults with each resource.
        let resources = json!({"requests": {"cpu": "100m", "memory": "512Mi"}, "limits": {"memory": "2Gi"}});
        assert_eq!(desired(json!({"resources": resources})).template, "3685e0792b192a76");
        let full = json!({
            "image": "gmu:2", "imagePullPolicy": "Never", "imagePullSecrets": [{"name": "a"}],
            "resources": {"limits": {"cpu": 1}}, "logLevel": "debug",
            "podLabels": {"a": "b"}, "podAnnotations": {"a": "b"}, "podSecurityContext": {"runAsUser": 7},
            "nodeSelector": {"a": "b"}, "tolerations": [{"key": "a"}], "affinity": {},
            "topologySpreadConstraints": [], "priorityClassName": "a",
        });
        assert_eq!(desired(full).template, "1e200d85dc958658");
    }

    #[test]
    fn the_resource_and_the_nodes_agree_on_defaults() {
        let desired = desired(json!({}));
        assert_eq!((desired.cache, desired.durability, desired.rules), Default::default());
    }

    #[test]
    fn reads_the_durations_that_admission_allows() {
        for (text, micros) in
            [("0.5s", 500_000), ("1s500ms", 1_500_000), ("1.125ms", 1125), ("0h1m", 60_000_000)]
        {
            let desired = desired(json!({"cache": {"maxStaleness": text}}));
            assert_eq!(desired.cache.max_staleness, Duration::from_micros(micros), "{text}");
        }
    }

    #[test]
    fn o14_a_bad_value_is_named() {
        let table = [
            (json!({"replicas": 0}), r#"spec.replicas is "0", but must be from 1 to 128"#),
            (
                json!({"isolation": "ReadCommitted"}),
                r#"spec.isolation is "ReadCommitted", but must be a level that spec.protocol offers"#,
            ),
            (
                json!({"hibernate": true, "durability": "None"}),
                r#"spec.hibernate is "true", but must be false while spec.durability is None"#,
            ),
            (
                json!({"replaceAfter": "soon"}),
                r#"spec.replaceAfter is "soon", but must be a duration such as 1s"#,
            ),
            (
                json!({"storage": {"size": "9GB"}}),
                r#"spec.storage.size is "9GB", but must be a size such as 256Mi"#,
            ),
        ];
        for (spec, message) in table {
            assert_eq!(validate(spec).unwrap_err().to_string(), message);
        }
    }
}
