//! The operator, the chart and the image on a real Kubernetes. Run it with `e2e/kubernetes`.
//!
//! The numbers in the tests' names are those of the cases in `e2e/cases.md`.

mod admission;
mod backups;
mod caches;
mod edits;
mod harness;
mod operator;
mod ram_dur;
mod releases;
#[path = "../../../node/cli/tests/api/rig/resp.rs"]
mod resp;
mod scaling;
mod security;
mod serving;
mod staged;
mod upgrades;
mod volumes;
