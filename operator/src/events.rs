//! Kubernetes events on the cluster's resource.

use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::Api;
use kube::api::{ObjectMeta, PostParams};

use crate::context::Context;
use crate::observe::Cluster;

/// The API server's limit.
const MAX_NOTE_BYTES: usize = 1024;

#[derive(Debug, PartialEq, Eq)]
pub struct Notice {
    pub warning: bool,
    pub reason: String,
    pub message: String,
}

/// Events only inform, so one that fails is logged and dropped.
pub async fn publish(context: &Context, cluster: &Cluster, notice: Notice) {
    let Notice { warning, reason, mut message } = notice;
    tracing::info!(reason, "{message}");
    message.truncate(message.floor_char_boundary(MAX_NOTE_BYTES));
    let regarding = cluster.reference.clone();
    let name = regarding.name.as_deref().unwrap_or_default();
    let events = Api::namespaced(context.client.clone(), regarding.namespace.as_deref().unwrap_or_default());
    let now = Timestamp::now();
    let event = Event {
        metadata: ObjectMeta {
            name: Some(format!("{name}.{:x}", now.as_nanosecond())),
            ..Default::default()
        },
        event_time: Some(MicroTime(now)),
        type_: Some(if warning { "Warning" } else { "Normal" }.into()),
        action: Some("Reconcile".into()),
        reason: Some(reason),
        note: Some(message),
        regarding: Some(regarding),
        reporting_controller: Some("gmu.io/operator".into()),
        reporting_instance: Some(context.identity.clone()),
        ..Event::default()
    };
    context.metrics.count_write("Event");
    if let Err(error) = events.create(&PostParams::default(), &event).await {
        tracing::warn!("cannot publish an event: {error}");
    }
}
