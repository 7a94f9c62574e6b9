//! Runs the bundles of requests that other nodes send here, and gives the engine their answers.

use std::sync::Arc;

use bytes::Bytes;
use gmu_engine::node::{BundleId, Input};
use gmu_engine::serve_bundle;
use gmu_host::Handle;
use tokio::sync::mpsc;

use super::Driver;

impl Driver {
    pub async fn serve_bundles(
        self: Arc<Self>,
        handle: Handle,
        mut bundles: mpsc::UnboundedReceiver<(BundleId, Bytes)>,
    ) {
        while let Some((id, bundle)) = bundles.recv().await {
            let (driver, handle) = (self.clone(), handle.clone());
            tokio::spawn(
                async move { driver.feed([Input::Served(id, serve_bundle(&handle, &bundle).await)]) },
            );
        }
    }
}
