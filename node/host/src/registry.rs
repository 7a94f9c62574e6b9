//! Registers metrics, whose names are constants and so cannot be refused.

use prometheus::Registry;
use prometheus::core::Collector;

pub(crate) const VALID: &str = "metric names and labels are constants";

pub(crate) fn add<C: Collector + Clone + 'static>(
    registry: &Registry,
    collector: prometheus::Result<C>,
) -> C {
    let collector = collector.expect(VALID);
    registry.register(Box::new(collector.clone())).expect(VALID);
    collector
}
