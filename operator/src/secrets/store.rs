//! Reads and writes one cluster's Secrets.

use std::collections::BTreeMap;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{Pod, Secret};
use kube::api::{DeleteParams, ListParams, Patch, PatchParams, PostParams, Preconditions};
use kube::{Api, ResourceExt};
use serde_json::json;

use super::plan::Entries;
use crate::apply::Writer;
use crate::error::Error;
use crate::names::{Tier, annotation, label};

pub fn entries_of(secret: Option<&Secret>) -> Entries {
    let data = secret.and_then(|secret| secret.data.as_ref());
    data.into_iter().flatten().map(|(name, bytes)| (name.clone(), bytes.0.clone())).collect()
}

pub struct SecretStore<'a> {
    pub writer: &'a Writer<'a>,
    pub may_write: bool,
}

impl SecretStore<'_> {
    fn api(&self) -> Api<Secret> {
        Api::namespaced(self.writer.context.client.clone(), &self.writer.names.namespace)
    }

    pub fn is_ours(&self, secret: &Secret) -> bool {
        self.writer.names.are_ours(Tier::Storage, secret.labels())
    }

    pub async fn read(&self, name: &str) -> Result<Option<Secret>, Error> {
        self.api().get_opt(name).await.map_err(Error::during(format!("read Secret {name}")))
    }

    /// The Secrets of users and roles, by the Secret's name.
    pub async fn read_users(&self) -> Result<BTreeMap<String, Secret>, Error> {
        let selector = format!("{},{}", self.writer.names.selector_text(), label::USER);
        let listed = self.api().list(&ListParams::default().labels(&selector)).await;
        let listed = listed.map_err(Error::during("list the users' Secrets"))?;
        Ok(listed.into_iter().map(|secret| (secret.name_any(), secret)).collect())
    }

    pub async fn update(
        &self,
        name: &str,
        change: impl FnOnce(Entries) -> Result<Entries, rcgen::Error>,
    ) -> Result<Option<Secret>, Error> {
        self.write(name, self.read(name).await?, None, change).await
    }

    /// It creates or replaces, and never applies, so that of two racing writes only one takes effect.
    pub async fn write(
        &self,
        name: &str,
        existing: Option<Secret>,
        user: Option<&str>,
        change: impl FnOnce(Entries) -> Result<Entries, rcgen::Error>,
    ) -> Result<Option<Secret>, Error> {
        if !self.may_write || !existing.iter().all(|secret| self.is_ours(secret)) {
            return Ok(existing);
        }
        let old = entries_of(existing.as_ref());
        let new = change(old.clone())?;
        if new == old {
            return Ok(existing);
        }
        let mut secret = existing.clone().unwrap_or_default();
        secret.metadata.name = Some(name.to_owned());
        let labels = self.writer.names.labels().into_iter().chain(user.map(|user| (label::USER, user)));
        secret.labels_mut().extend(labels.map(|(key, value)| (key.to_owned(), value.to_owned())));
        secret.data = Some(new.into_iter().map(|(name, bytes)| (name, ByteString(bytes))).collect());
        let (secrets, params) = (self.writer.write::<Secret>(), PostParams::default());
        let written = match existing {
            Some(_) => secrets.replace(name, &params, &secret).await,
            None => secrets.create(&params, &secret).await,
        };
        written.map(Some).map_err(Error::during(format!("write Secret {name}")))
    }

    pub async fn delete(&self, secret: &Secret) -> Result<(), Error> {
        if !self.may_write || !self.is_ours(secret) {
            return Ok(());
        }
        let (name, same) = (secret.name_any(), Preconditions { uid: secret.uid(), resource_version: None });
        let deleted =
            self.writer.write::<Secret>().delete(&name, &DeleteParams::default().preconditions(same)).await;
        deleted.map(drop).map_err(Error::during(format!("delete Secret {name}")))
    }

    /// Touching a pod makes its kubelet mount changed Secrets now, instead of within a minute or two.
    pub async fn stamp_pods(&self, stamp: &str) -> Result<(), Error> {
        let Writer { context, names, .. } = self.writer;
        let selector = format!(
            "{}=gmu,{}={},{} in (storage,cache)",
            label::NAME,
            label::INSTANCE,
            names.cluster,
            label::COMPONENT
        );
        let running = ListParams::default().labels(&selector).fields("status.phase=Running");
        let pods =
            Api::<Pod>::namespaced(context.client.clone(), &names.namespace).list_metadata(&running).await;
        let patch = Patch::Merge(json!({"metadata": {"annotations": {annotation::SECRETS: stamp}}}));
        for pod in pods.map_err(Error::during("list the pods"))? {
            if self.may_write && pod.annotations().get(annotation::SECRETS).is_none_or(|old| old != stamp) {
                let name = pod.name_any();
                let patched =
                    self.writer.write::<Pod>().patch_metadata(&name, &PatchParams::default(), &patch).await;
                patched.map_err(Error::during(format!("annotate {name}")))?;
            }
        }
        Ok(())
    }
}
