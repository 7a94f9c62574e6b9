//! Decides when a cluster gets a pass.
//!
//! Watches carry metadata only and serve as triggers, so a resource that does not parse cannot stall them.
//! Each pass then reads what it needs from the API server: no restart or removal rests on a stale cache.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use gmu_crds::GmuCluster;
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::{Deployment, StatefulSet};
use k8s_openapi::api::core::v1::{ConfigMap, PersistentVolumeClaim, Pod, Service, ServiceAccount};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::api::rbac::v1::{Role, RoleBinding};
use kube::core::PartialObjectMeta;
use kube::runtime::controller::{self, Action};
use kube::runtime::reflector::ObjectRef;
use kube::runtime::{Controller, watcher};
use kube::{Api, Client, Resource, ResourceExt};

use crate::context::Context;
use crate::error::Error;
use crate::names::{Names, OPERATOR, label};
use crate::reconcile::{Outcome, reconcile};

type Trigger = PartialObjectMeta<GmuCluster>;

/// Gathers the burst of events that one change causes.
const DEBOUNCE: Duration = Duration::from_millis(200);
const CONCURRENT_PASSES: u16 = 8;
const PASS_TIMEOUT: Duration = Duration::from_secs(60);

pub async fn run(context: Arc<Context>, namespace: Option<&str>) {
    let scope = Scope { client: context.client.clone(), namespace };
    let config = controller::Config::default().debounce(DEBOUNCE).concurrency(CONCURRENT_PASSES);
    let watches = [
        Scope::watch::<ConfigMap>,
        Scope::watch::<Deployment>,
        Scope::watch::<PersistentVolumeClaim>,
        Scope::watch::<Pod>,
        Scope::watch::<PodDisruptionBudget>,
        Scope::watch::<Role>,
        Scope::watch::<RoleBinding>,
        Scope::watch::<Service>,
        Scope::watch::<ServiceAccount>,
        Scope::watch::<StatefulSet>,
    ];
    let controller = Controller::new(scope.api(), watcher::Config::default()).with_config(config);
    let controller = watches.into_iter().fold(controller, |controller, watch| watch(&scope, controller));
    let mut passes = std::pin::pin!(controller.run(pass, after_failure, context));
    while let Some(result) = passes.next().await {
        if let Err(controller::Error::QueueError(error)) = result {
            tracing::warn!("a watch failed and will start again: {error}");
        }
    }
}

async fn pass(trigger: Arc<Trigger>, context: Arc<Context>) -> Result<Action, Error> {
    let names = Names::new(&trigger.namespace().unwrap_or_default(), &trigger.name_any());
    let _timer = context.metrics.duration.start_timer();
    let result = tokio::time::timeout(PASS_TIMEOUT, reconcile(&context, &names)).await;
    let result = result.unwrap_or(Err(Error::TimedOut));
    context.metrics.count_reconcile(result.is_ok());
    Ok(match result? {
        Outcome::Gone => Action::await_change(),
        Outcome::Raced => Action::requeue(Duration::from_secs(1)),
        Outcome::Waiting => Action::requeue(Duration::from_secs(10)),
        Outcome::Settled => Action::requeue(Duration::from_secs(300)),
    })
}

fn after_failure(_: Arc<Trigger>, error: &Error, _: Arc<Context>) -> Action {
    tracing::warn!("{error}");
    Action::requeue(Duration::from_secs(10))
}

struct Scope<'a> {
    client: Client,
    namespace: Option<&'a str>,
}

impl Scope<'_> {
    fn api<K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>>(&self) -> Api<K> {
        match self.namespace {
            Some(namespace) => Api::namespaced(self.client.clone(), namespace),
            None => Api::all(self.client.clone()),
        }
    }

    /// Goes by label, not by owner, because pods and volumes do not belong to the cluster directly.
    fn watch<K>(&self, controller: Controller<Trigger>) -> Controller<Trigger>
    where
        K: Resource<Scope = NamespaceResourceScope, DynamicType = ()> + Clone + Debug + Send + 'static,
    {
        let ours = watcher::Config::default().labels(&format!("{}={OPERATOR}", label::MANAGED_BY));
        controller.watches(self.api::<PartialObjectMeta<K>>(), ours, |object| {
            Some(ObjectRef::new(object.labels().get(label::INSTANCE)?).within(&object.namespace()?))
        })
    }
}
