//! A cluster's tokens and certificates. The operator never touches a Secret that it did not make.
//!
//! They have no owner, so that they outlive the resource as its volumes do, and clients keep their access.

mod authority;
mod plan;

use anyhow::Context as _;
use gmu_transport::{Identity, Pem};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{Pod, Secret};
use k8s_openapi::jiff::Timestamp;
use kube::api::{ListParams, Patch, PatchParams, PostParams};
use kube::{Api, ResourceExt};
use serde_json::json;

use self::plan::Entries;
use crate::apply::Writer;
use crate::desired::Desired;
use crate::digest;
use crate::error::Error;
use crate::names::{Names, Tier, annotation, label};
use crate::plan::{Note, Reason};

/// Brings the Secrets up to date. It gives the members' identity, or why they have none.
pub async fn reconcile(writer: &Writer<'_>, desired: &Desired) -> Result<Result<Identity, Note>, Error> {
    let (names, now, keeper) =
        (&desired.names, Timestamp::now(), Keeper { writer, may_write: !desired.paused });
    let tokens = keeper.update(&names.credentials(), |entries| Ok(plan::credentials(entries))).await?;
    let mut authority = None;
    if desired.security.tls_secret_name.is_none() {
        let renew = |entries| {
            let (renewed, entries) = plan::authority(&entries, names, desired.security.ca_revision, now)?;
            authority = Some(renewed);
            Ok(entries)
        };
        keeper.update(&names.authority(), renew).await?;
    }
    let name = desired.tls_secret();
    let tls = match authority {
        Some(authority) => {
            keeper.update(&name, |entries| plan::certificate(entries, &authority, names, now)).await?
        }
        None => keeper.read(&name).await?,
    };
    keeper
        .stamp_pods(&digest::of(
            &[&tokens, &tls].map(|secret| secret.as_ref().map(ResourceExt::resource_version)),
        ))
        .await?;
    let is_in_the_way = desired.security.tls_secret_name.is_none() && !desired.paused;
    let advice = if is_in_the_way {
        format!("; the operator needs the names {name} and {} for its own", names.authority())
    } else {
        String::new()
    };
    let identity = tls.context("it does not exist").and_then(|secret| identity(&entries_of(&secret), names));
    Ok(identity.map_err(|cause| {
        Note::new(Reason::BadCertificate, format!("Secret {name} is not usable: {cause:#}{advice}"))
    }))
}

fn identity(entries: &Entries, names: &Names) -> anyhow::Result<Identity> {
    let pem =
        Pem::from_files(|file| entries.get(file).cloned().with_context(|| format!("it has no {file}")))?;
    Identity::new(pem, &names.member_name())
}

fn entries_of(secret: &Secret) -> Entries {
    secret.data.iter().flatten().map(|(name, bytes)| (name.clone(), bytes.0.clone())).collect()
}

struct Keeper<'a> {
    writer: &'a Writer<'a>,
    may_write: bool,
}

impl Keeper<'_> {
    async fn read(&self, name: &str) -> Result<Option<Secret>, Error> {
        let secrets = Api::namespaced(self.writer.context.client.clone(), &self.writer.names.namespace);
        secrets.get_opt(name).await.map_err(Error::during(format!("read Secret {name}")))
    }

    /// It creates or replaces, and never applies, so that of two racing writes only one takes effect.
    async fn update(
        &self,
        name: &str,
        change: impl FnOnce(Entries) -> Result<Entries, rcgen::Error>,
    ) -> Result<Option<Secret>, Error> {
        let (Writer { names, .. }, existing) = (self.writer, self.read(name).await?);
        let is_ours = |secret: &Secret| names.are_ours(Tier::Storage, secret.labels());
        if !self.may_write || !existing.iter().all(is_ours) {
            return Ok(existing);
        }
        let old = existing.as_ref().map(entries_of).unwrap_or_default();
        let new = change(old.clone())?;
        if new == old {
            return Ok(existing);
        }
        let mut secret = existing.clone().unwrap_or_default();
        secret.metadata.name = Some(name.to_owned());
        secret
            .labels_mut()
            .extend(names.labels().into_iter().map(|(key, value)| (key.to_owned(), value.to_owned())));
        secret.data = Some(new.into_iter().map(|(name, bytes)| (name, ByteString(bytes))).collect());
        let (secrets, params) = (self.writer.write::<Secret>(), PostParams::default());
        let written = match existing {
            Some(_) => secrets.replace(name, &params, &secret).await,
            None => secrets.create(&params, &secret).await,
        };
        written.map(Some).map_err(Error::during(format!("write Secret {name}")))
    }

    /// Touching a pod makes its kubelet mount changed Secrets now, instead of within a minute or two.
    async fn stamp_pods(&self, stamp: &str) -> Result<(), Error> {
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
