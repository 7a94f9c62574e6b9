//! The operator's own Prometheus series.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard};

use gmu_crds::{GmuBackup, GmuCluster, GmuClusterStatus};
use k8s_openapi::jiff::Timestamp;
use kube::Resource;
use kube::core::PartialObjectMeta;
use kube::runtime::reflector::{ObjectRef, Store};
use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder,
};

use crate::names::Names;

pub struct Metrics {
    registry: Registry,
    pub leader: IntGauge,
    pub duration: Histogram,
    reconciles: IntCounterVec,
    writes: IntCounterVec,
    /// For the fields of a [`BackupState`], in order.
    backup_series: [IntGaugeVec; 3],
    backups: Mutex<States<GmuBackup, BackupState>>,
    conditions: IntGaugeVec,
    /// The type and reason of each condition that is true.
    clusters: Mutex<States<GmuCluster, Vec<[String; 2]>>>,
}

/// What the last pass over a GmuBackup found.
pub struct BackupState {
    pub is_failing: bool,
    pub last: Option<Timestamp>,
    pub due: Option<Timestamp>,
}

/// What is known of each resource of one kind.
struct States<K: Resource<DynamicType = ()> + Clone + 'static, State> {
    /// A deleted resource gets no last pass, so these tell whose series must end.
    existing: Vec<Store<PartialObjectMeta<K>>>,
    /// By namespace and name.
    states: BTreeMap<[String; 2], State>,
}

impl<K: Resource<DynamicType = ()> + Clone, State> States<K, State> {
    fn new() -> Self {
        Self { existing: Vec::new(), states: BTreeMap::new() }
    }

    fn current(&mut self) -> &BTreeMap<[String; 2], State> {
        self.states.retain(|[namespace, name], _| {
            self.existing.iter().any(|store| store.get(&ObjectRef::new(name).within(namespace)).is_some())
        });
        &self.states
    }
}

impl Metrics {
    pub fn new() -> Self {
        let registry = Registry::new();
        let counter = |name, help, label| add(&registry, IntCounterVec::new(Opts::new(name, help), &[label]));
        let duration = HistogramOpts::new("gmu_operator_reconcile_seconds", "The length of a pass.");
        Self {
            leader: add(&registry, IntGauge::new("gmu_operator_leader", "1 while this process leads.")),
            duration: add(&registry, Histogram::with_opts(duration)),
            reconciles: counter(
                "gmu_operator_reconciles_total",
                "Passes over a cluster or a backup.",
                "outcome",
            ),
            writes: counter("gmu_operator_api_writes_total", "Writes sent, the lease's aside.", "kind"),
            backup_series: [
                ("gmu_operator_backup_failing", "1 if the last run failed, or none can start."),
                (
                    "gmu_operator_backup_last_success_timestamp_seconds",
                    "The latest time that can be restored.",
                ),
                ("gmu_operator_backup_due_timestamp_seconds", "When there should be a newer backup."),
            ]
            .map(|(name, help)| {
                add(&registry, IntGaugeVec::new(Opts::new(name, help), &["backup_namespace", "backup"]))
            }),
            backups: Mutex::new(States::new()),
            conditions: add(
                &registry,
                IntGaugeVec::new(
                    Opts::new(
                        "gmu_operator_cluster_condition",
                        "1 for each condition of a cluster that is true.",
                    ),
                    &["cluster_namespace", "cluster_name", "condition", "reason"],
                ),
            ),
            clusters: Mutex::new(States::new()),
            registry,
        }
    }

    pub fn follow_backups(&self, existing: Store<PartialObjectMeta<GmuBackup>>) {
        lock(&self.backups).existing.push(existing);
    }

    pub fn note_backup(&self, namespace: &str, name: &str, state: BackupState) {
        lock(&self.backups).states.insert([namespace, name].map(str::to_owned), state);
    }

    pub fn follow_clusters(&self, existing: Store<PartialObjectMeta<GmuCluster>>) {
        lock(&self.clusters).existing.push(existing);
    }

    pub fn note_cluster(&self, names: &Names, status: &GmuClusterStatus) {
        let true_ones = status.conditions.iter().filter(|condition| condition.status == "True");
        let state = true_ones.map(|it| [it.type_.clone(), it.reason.clone()]).collect();
        lock(&self.clusters).states.insert([names.namespace.clone(), names.cluster.clone()], state);
    }

    pub fn forget_resources(&self) {
        *lock(&self.backups) = States::new();
        *lock(&self.clusters) = States::new();
    }

    pub fn count_reconcile(&self, succeeded: bool) {
        self.reconciles.with_label_values(&[if succeeded { "ok" } else { "error" }]).inc();
    }

    pub fn count_write(&self, kind: &str) {
        self.writes.with_label_values(&[kind]).inc();
    }

    pub fn render(&self) -> String {
        let (mut backups, mut clusters) = (lock(&self.backups), lock(&self.clusters));
        self.conditions.reset();
        for ([namespace, name], conditions) in clusters.current() {
            for [condition, reason] in conditions {
                self.conditions.with_label_values(&[namespace, name, condition, reason]).set(1);
            }
        }
        self.backup_series.iter().for_each(IntGaugeVec::reset);
        for (labels, &BackupState { is_failing, last, due }) in backups.current() {
            let values =
                [Some(is_failing.into()), last.map(Timestamp::as_second), due.map(Timestamp::as_second)];
            for (series, value) in self.backup_series.iter().zip(values) {
                value.inspect(|&value| series.with_label_values(labels).set(value));
            }
        }
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no holder panics")
}

fn add<T: Collector + Clone + 'static>(registry: &Registry, series: prometheus::Result<T>) -> T {
    let series = series.expect("the series' names are valid");
    registry.register(Box::new(series.clone())).expect("the series' names are distinct");
    series
}
