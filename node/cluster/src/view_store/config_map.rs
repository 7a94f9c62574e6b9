//! The view in a ConfigMap. Its resource version makes an update a compare-and-swap.

use std::sync::Arc;

use anyhow::Context;
use gmu_engine::node::View;
use gmu_intent::{SUMMARY_KEY, VIEW_KEY};
use gmu_storage::stored_view::{decode, encode};
use k8s_openapi::api::core::v1::ConfigMap;
use kube::Api;
use kube::api::PostParams;

use super::Call;

pub struct ConfigMapStore {
    api: Api<ConfigMap>,
    name: String,
}

impl ConfigMapStore {
    pub async fn new(name: &str) -> anyhow::Result<Self> {
        let client = kube::Client::try_default().await.context("cannot find credentials for Kubernetes")?;
        Ok(Self { api: Api::default_namespaced(client), name: name.to_owned() })
    }

    pub async fn call(&self, call: &Call) -> anyhow::Result<Option<Arc<View>>> {
        loop {
            let mut object = self.api.get(&self.name).await?;
            let data = object.data.get_or_insert_default();
            let stored = data.get(VIEW_KEY).map(|text| decode(text.as_bytes()).map(Arc::new)).transpose();
            let stored =
                stored.with_context(|| format!("cannot read the view in ConfigMap {}", self.name))?;
            let Some(view) = call.replacement(stored.as_ref()) else { return Ok(stored) };
            data.insert(VIEW_KEY.to_owned(), encode(&view));
            data.insert(SUMMARY_KEY.to_owned(), serde_json::to_string(&view.summary())?);
            match self.api.replace(&self.name, &PostParams::default(), &object).await {
                Ok(_) => return Ok(Some(view)),
                // Somebody wrote first. The next look shows whether that was a view.
                Err(kube::Error::Api(status)) if status.code == 409 => {}
                Err(error) => return Err(error.into()),
            }
        }
    }
}
