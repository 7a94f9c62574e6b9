//! The operator's own Prometheus series.

use prometheus::core::Collector;
use prometheus::{Histogram, HistogramOpts, IntCounterVec, IntGauge, Opts, Registry, TextEncoder};

pub struct Metrics {
    registry: Registry,
    pub leader: IntGauge,
    pub duration: Histogram,
    reconciles: IntCounterVec,
    writes: IntCounterVec,
}

impl Metrics {
    pub fn new() -> Self {
        let registry = Registry::new();
        let counter = |name, help, label| add(&registry, IntCounterVec::new(Opts::new(name, help), &[label]));
        let duration = HistogramOpts::new("gmu_operator_reconcile_seconds", "The length of a pass.");
        Self {
            leader: add(&registry, IntGauge::new("gmu_operator_leader", "1 while this process leads.")),
            duration: add(&registry, Histogram::with_opts(duration)),
            reconciles: counter("gmu_operator_reconciles_total", "Passes over a cluster.", "outcome"),
            writes: counter("gmu_operator_api_writes_total", "Writes sent, the lease's aside.", "kind"),
            registry,
        }
    }

    pub fn count_reconcile(&self, succeeded: bool) {
        self.reconciles.with_label_values(&[if succeeded { "ok" } else { "error" }]).inc();
    }

    pub fn count_write(&self, kind: &str) {
        self.writes.with_label_values(&[kind]).inc();
    }

    pub fn render(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}

fn add<T: Collector + Clone + 'static>(registry: &Registry, series: prometheus::Result<T>) -> T {
    let series = series.expect("the series' names are valid");
    registry.register(Box::new(series.clone())).expect("the series' names are distinct");
    series
}
