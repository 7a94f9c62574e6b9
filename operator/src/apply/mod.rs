//! Carries out a plan. Every write to a cluster's objects is in this module, but for its Secrets.

mod children;
mod drift;
mod pods;
mod status;
mod volumes;

use k8s_openapi::NamespaceResourceScope;
use kube::{Api, Resource};

pub use drift::satisfies;

use crate::build::Builder;
use crate::child::Child;
use crate::context::Context;
use crate::error::Error;
use crate::events::{self, Notice};
use crate::names::Names;
use crate::observe::{Children, Cluster};
use crate::plan::Step;

pub struct Writer<'a> {
    pub context: &'a Context,
    pub names: &'a Names,
    pub cluster: &'a Cluster,
    pub children: &'a Children,
}

impl Writer<'_> {
    /// Returns the failures. One holds up only the steps that depend on it.
    pub async fn apply(&self, builder: &Builder<'_>) -> Vec<Error> {
        let mut failures = Vec::new();
        for child in Child::FIXED {
            failures.extend(self.ensure(builder, child).await.err());
        }
        for &step in &builder.plan.sequence {
            if let Err(failure) = self.take(builder, step).await {
                failures.push(failure);
                break;
            }
        }
        for &step in &builder.plan.independent {
            failures.extend(self.take(builder, step).await.err());
        }
        failures
    }

    async fn take(&self, builder: &Builder<'_>, step: Step) -> Result<(), Error> {
        let Builder { desired, observed, plan, .. } = builder;
        match step {
            Step::Ensure(child) => self.ensure(builder, child).await,
            Step::Remove(child) => self.remove(child).await,
            Step::ReleaseSet => self.release_set().await,
            Step::RetireVolume(ordinal) => self.retire_volume(ordinal, &observed.volumes[&ordinal]).await,
            Step::DeleteVolume(ordinal) => self.delete_volume(ordinal, &observed.volumes[&ordinal]).await,
            Step::GrowVolume(ordinal) => self.grow_volume(ordinal, &desired.claim).await,
            Step::Evict(ordinal) => self.evict(ordinal, &observed.pods[&ordinal]).await,
            Step::Replace(ordinal) => self.replace(ordinal, &observed.pods[&ordinal]).await,
            Step::Stamp(ordinal) => self.stamp(ordinal, &plan.intent).await,
        }
    }

    /// An API for one write, which is counted.
    pub fn write<K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>>(&self) -> Api<K> {
        self.context.metrics.count_write(&K::kind(&()));
        Api::namespaced(self.context.client.clone(), &self.names.namespace)
    }

    async fn announce(&self, reason: &str, message: String) {
        let notice = Notice { warning: false, reason: reason.to_owned(), message };
        events::publish(self.context, self.cluster, notice).await;
    }
}
