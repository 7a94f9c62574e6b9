//! Makes the engine's calls to the view store, and gives it the answers.

use std::sync::Arc;

use gmu_cluster::view_store::{Call, Client};
use gmu_engine::node::Input;
use tokio::sync::mpsc;

use super::Driver;

impl Driver {
    pub async fn serve_view_calls(self: Arc<Self>, store: Client, mut calls: mpsc::UnboundedReceiver<Call>) {
        let mut failing = false;
        while let Some(call) = calls.recv().await {
            let answer = store.call(call).await;
            match (&answer, std::mem::replace(&mut failing, answer.is_err())) {
                (Err(error), false) => {
                    tracing::warn!("the view store fails, so the members cannot change: {error:#}")
                }
                (Ok(_), true) => tracing::info!("the view store works again"),
                _ => {}
            }
            self.feed([answer.map_or(Input::ViewStoreFailed, Input::ViewStored)]);
        }
    }
}
