//! What `e2e/kubernetes` tells the suite.

use std::path::{Path, PathBuf};

fn required(variable: &str) -> String {
    std::env::var(variable)
        .unwrap_or_else(|_| panic!("{variable} is not set: run these tests with e2e/kubernetes"))
}

/// The kubectl context. It is never the current one by default, since the suite changes the cluster.
pub fn context() -> String {
    required("GMU_E2E_CONTEXT")
}

pub fn image() -> String {
    required("GMU_E2E_IMAGE")
}

/// Another image to upgrade to.
pub fn next_image() -> String {
    required("GMU_E2E_NEXT_IMAGE")
}

/// The last release's image and chart. `e2e/upgrade` names them.
pub fn release() -> (String, String) {
    (required("GMU_E2E_RELEASE_IMAGE"), required("GMU_E2E_RELEASE_CHART"))
}

pub fn starts_with_release() -> bool {
    std::env::var_os("GMU_E2E_RELEASE_IMAGE").is_some()
}

/// The `gmu` program.
pub fn binary() -> String {
    required("GMU_E2E_BINARY")
}

/// A Python that has redis-py.
pub fn python() -> String {
    required("GMU_E2E_PYTHON")
}

/// The state folder of `e2e/cluster`, if the suite runs on that cluster.
pub fn own_cluster() -> Option<PathBuf> {
    std::env::var_os("GMU_E2E_STATE").filter(|_| context() == "gmu-e2e").map(PathBuf::from)
}

/// A file of the repository.
pub fn source(path: &str) -> String {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the crate is in the repository");
    format!("{}/{path}", root.display())
}
