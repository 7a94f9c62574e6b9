//! Decides when a cluster or a backup gets a pass.
//!
//! Watches carry metadata only and serve as triggers, so a resource that does not parse cannot stall them.
//! Each pass then reads what it needs from the API server: no restart or removal rests on a stale cache.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::{join, join_all};
use gmu_crds::{GmuBackup, GmuCluster};
use gmu_traces::Span;
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::{Deployment, StatefulSet};
use k8s_openapi::api::batch::v1::{CronJob, Job};
use k8s_openapi::api::core::v1::{ConfigMap, PersistentVolumeClaim, Pod, Secret, Service, ServiceAccount};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::api::rbac::v1::{Role, RoleBinding};
use kube::core::PartialObjectMeta;
use kube::runtime::controller::{self, Action};
use kube::runtime::reflector::ObjectRef;
use kube::runtime::{Controller, watcher};
use kube::{Api, Client, Resource, ResourceExt};

use crate::backups;
use crate::context::Context;
use crate::error::Error;
use crate::names::{Names, OPERATOR, label};
use crate::reconcile::{NextPass, reconcile};

type Trigger<K> = PartialObjectMeta<K>;

/// Gathers the burst of events that one change causes.
const DEBOUNCE: Duration = Duration::from_millis(200);
const CONCURRENT_PASSES: u16 = 8;
const PASS_TIMEOUT: Duration = Duration::from_secs(60);

/// Manages these namespaces, or all if none is named. Each has its own watches, which a Role can allow.
pub async fn run(context: &Arc<Context>, namespaces: &[String]) {
    let named = namespaces.iter().map(|namespace| Some(namespace.as_str()));
    let scopes = named.chain(namespaces.is_empty().then_some(None));
    join_all(scopes.map(|it| join(run_clusters(context.clone(), it), run_backups(context.clone(), it))))
        .await;
}

async fn run_clusters(context: Arc<Context>, namespace: Option<&str>) {
    let scope = Scope { client: context.client.clone(), namespace };
    let watches = [
        Scope::watch::<ConfigMap, _>,
        Scope::watch::<Deployment, _>,
        Scope::watch::<Job, _>,
        Scope::watch::<NetworkPolicy, _>,
        Scope::watch::<PersistentVolumeClaim, _>,
        Scope::watch::<Pod, _>,
        Scope::watch::<PodDisruptionBudget, _>,
        Scope::watch::<Role, _>,
        Scope::watch::<RoleBinding, _>,
        Scope::watch::<Secret, _>,
        Scope::watch::<Service, _>,
        Scope::watch::<ServiceAccount, _>,
        Scope::watch::<StatefulSet, _>,
    ];
    let controller = watches.into_iter().fold(scope.controller::<GmuCluster>(), |controller, watch| {
        watch(&scope, controller, label::INSTANCE)
    });
    context.metrics.follow_clusters(controller.store());
    let one = |trigger: Arc<Trigger<GmuCluster>>, context: Arc<Context>| async move {
        let names = Names::new(&trigger.namespace().unwrap_or_default(), &trigger.name_any());
        pass(&*trigger, &context, reconcile(&context, &names)).await
    };
    controller.run(one, after_failure, context).for_each(async |result| complain(result.err())).await;
}

async fn run_backups(context: Arc<Context>, namespace: Option<&str>) {
    let scope = Scope { client: context.client.clone(), namespace };
    let watches = [Scope::watch::<CronJob, _>, Scope::watch::<Deployment, _>, Scope::watch::<Job, _>];
    let controller = watches
        .into_iter()
        .fold(scope.controller::<GmuBackup>(), |controller, watch| watch(&scope, controller, label::BACKUP));
    context.metrics.follow_backups(controller.store());
    // A cluster's StatefulSet changes when it hibernates or wakes, and its backups must follow.
    let (backups, ours) = (controller.store(), format!("{}={OPERATOR}", label::MANAGED_BY));
    let sets = scope.api::<Trigger<StatefulSet>>();
    let controller = controller.watches(sets, watcher::Config::default().labels(&ours), move |set| {
        let nearby = backups.state().into_iter().filter(|backup| backup.namespace() == set.namespace());
        Vec::from_iter(nearby.map(|backup| ObjectRef::from_obj(&*backup)))
    });
    let one = |trigger: Arc<Trigger<GmuBackup>>, context: Arc<Context>| async move {
        let (namespace, name) = (trigger.namespace().unwrap_or_default(), trigger.name_any());
        pass(&*trigger, &context, backups::reconcile(&context, &namespace, &name)).await
    };
    controller.run(one, after_failure, context).for_each(async |result| complain(result.err())).await;
}

fn complain(error: Option<controller::Error<Error, watcher::Error>>) {
    if let Some(controller::Error::QueueError(error)) = error {
        tracing::warn!("a watch failed and will start again: {error}");
    }
}

async fn pass<K: Watched>(
    trigger: &Trigger<K>,
    context: &Context,
    work: impl Future<Output = Result<NextPass, Error>>,
) -> Result<Action, Error> {
    let (span, _timer) = (
        Span::serving(format_args!("reconcile {}", K::kind(&())), None),
        context.metrics.duration.start_timer(),
    );
    span.note("k8s.namespace.name", trigger.namespace().unwrap_or_default());
    span.note("gmu.resource.name", trigger.name_any());
    let result = span.cover(tokio::time::timeout(PASS_TIMEOUT, work)).await;
    let result = result.unwrap_or(Err(Error::TimedOut)).inspect_err(|error| span.fail(error));
    context.metrics.count_reconcile(result.is_ok());
    Ok(match result? {
        NextPass::Gone => Action::await_change(),
        NextPass::Raced => Action::requeue(Duration::from_secs(1)),
        NextPass::Autoscaled => Action::requeue(Duration::from_secs(5)),
        NextPass::Waiting => Action::requeue(Duration::from_secs(10)),
        NextPass::Measured => Action::requeue(Duration::from_secs(30)),
        NextPass::Settled => Action::requeue(Duration::from_secs(300)),
    })
}

fn after_failure<K>(_: Arc<Trigger<K>>, error: &Error, _: Arc<Context>) -> Action {
    tracing::warn!("{error}");
    Action::requeue(Duration::from_secs(10))
}

trait Watched:
    Resource<Scope = NamespaceResourceScope, DynamicType = ()> + Clone + Debug + Send + Sync + 'static
{
}

impl<K: Resource<Scope = NamespaceResourceScope, DynamicType = ()> + Clone + Debug + Send + Sync + 'static>
    Watched for K
{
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

    fn controller<K: Watched>(&self) -> Controller<Trigger<K>> {
        let config = controller::Config::default().debounce(DEBOUNCE).concurrency(CONCURRENT_PASSES);
        Controller::new(self.api(), watcher::Config::default()).with_config(config)
    }

    /// Goes by a label, not by owner, because pods and volumes do not belong to the cluster directly.
    fn watch<K: Watched, Owner: Watched>(
        &self,
        controller: Controller<Trigger<Owner>>,
        owner: &'static str,
    ) -> Controller<Trigger<Owner>> {
        let ours = watcher::Config::default().labels(&format!("{}={OPERATOR},{owner}", label::MANAGED_BY));
        controller.watches(self.api::<Trigger<K>>(), ours, move |object| {
            Some(ObjectRef::new(object.labels().get(owner)?).within(&object.namespace()?))
        })
    }
}
