//! The operator's own Prometheus series.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard};

use gmu_crds::GmuBackup;
use k8s_openapi::jiff::Timestamp;
use kube::core::PartialObjectMeta;
use kube::runtime::reflector::{ObjectRef, Store};
use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder,
};

pub struct Metrics {
    registry: Registry,
    pub leader: IntGauge,
    pub duration: Histogram,
    reconciles: IntCounterVec,
    writes: IntCounterVec,
    /// For the fields of a [`BackupState`], in order.
    backup_series: [IntGaugeVec; 3],
    backups: Mutex<Backups>,
}

/// What the last pass over a GmuBackup found.
pub struct BackupState {
    pub is_failing: bool,
    pub last: Option<Timestamp>,
    pub due: Option<Timestamp>,
}

#[derive(Default)]
struct Backups {
    /// A deleted resource gets no last pass, so this tells whose series must end.
    existing: Option<Store<PartialObjectMeta<GmuBackup>>>,
    /// By namespace and name.
    states: BTreeMap<[String; 2], BackupState>,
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
            backups: Mutex::default(),
            registry,
        }
    }

    pub fn follow_backups(&self, existing: Store<PartialObjectMeta<GmuBackup>>) {
        self.backups().existing = Some(existing);
    }

    pub fn note_backup(&self, namespace: &str, name: &str, state: BackupState) {
        self.backups().states.insert([namespace, name].map(str::to_owned), state);
    }

    pub fn forget_backups(&self) {
        *self.backups() = Backups::default();
    }

    fn backups(&self) -> MutexGuard<'_, Backups> {
        self.backups.lock().expect("no holder panics")
    }

    pub fn count_reconcile(&self, succeeded: bool) {
        self.reconciles.with_label_values(&[if succeeded { "ok" } else { "error" }]).inc();
    }

    pub fn count_write(&self, kind: &str) {
        self.writes.with_label_values(&[kind]).inc();
    }

    pub fn render(&self) -> String {
        let Backups { existing, states } = &mut *self.backups();
        states.retain(|[namespace, name], _| {
            existing.as_ref().is_some_and(|all| all.get(&ObjectRef::new(name).within(namespace)).is_some())
        });
        self.backup_series.iter().for_each(IntGaugeVec::reset);
        for (labels, &BackupState { is_failing, last, due }) in states.iter() {
            let values =
                [Some(is_failing.into()), last.map(Timestamp::as_second), due.map(Timestamp::as_second)];
            for (series, value) in self.backup_series.iter().zip(values) {
                value.inspect(|&value| series.with_label_values(labels).set(value));
            }
        }
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}

fn add<T: Collector + Clone + 'static>(registry: &Registry, series: prometheus::Result<T>) -> T {
    let series = series.expect("the series' names are valid");
    registry.register(Box::new(series.clone())).expect("the series' names are distinct");
    series
}
