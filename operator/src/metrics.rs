//! The operator's own Prometheus series.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard};

use gmu_crds::GmuBackup;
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
    backups_failing: IntGaugeVec,
    backups: Mutex<Backups>,
}

#[derive(Default)]
struct Backups {
    /// A deleted resource gets no last pass, so this tells whose series must end.
    existing: Option<Store<PartialObjectMeta<GmuBackup>>>,
    /// By namespace and name.
    failing: BTreeMap<[String; 2], bool>,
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
            backups_failing: add(
                &registry,
                IntGaugeVec::new(
                    Opts::new("gmu_operator_backup_failing", "1 if the last run failed, or none can start."),
                    &["backup_namespace", "backup"],
                ),
            ),
            backups: Mutex::default(),
            registry,
        }
    }

    pub fn follow_backups(&self, existing: Store<PartialObjectMeta<GmuBackup>>) {
        self.backups().existing = Some(existing);
    }

    pub fn note_backup(&self, namespace: &str, name: &str, is_failing: bool) {
        self.backups().failing.insert([namespace, name].map(str::to_owned), is_failing);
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
        let Backups { existing, failing } = &mut *self.backups();
        failing.retain(|[namespace, name], _| {
            existing.as_ref().is_some_and(|all| all.get(&ObjectRef::new(name).within(namespace)).is_some())
        });
        self.backups_failing.reset();
        failing.iter().for_each(|(labels, &is_failing)| {
            self.backups_failing.with_label_values(labels).set(is_failing.into())
        });
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}

fn add<T: Collector + Clone + 'static>(registry: &Registry, series: prometheus::Result<T>) -> T {
    let series = series.expect("the series' names are valid");
    registry.register(Box::new(series.clone())).expect("the series' names are distinct");
    series
}
