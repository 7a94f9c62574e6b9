//! Every state that some objects go through, so that a check misses none between two polls.

use std::fmt::Debug;
use std::sync::mpsc;

use futures::StreamExt;
use k8s_openapi::NamespaceResourceScope;
use kube::runtime::WatchStreamExt;
use kube::runtime::watcher::{Config, Event, watcher};
use kube::{Api, Resource};
use serde::de::DeserializeOwned;
use tokio::task::JoinSet;

use super::api::RUNTIME;
use super::{Namespace, eventually, expect};

pub struct History<K> {
    arriving: mpsc::Receiver<Event<K>>,
    events: Vec<Event<K>>,
    _watch: JoinSet<()>,
}

impl<K> History<K>
where
    K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>,
    K: Clone + Debug + DeserializeOwned + Send + 'static,
{
    /// Returns once the present state of the namespace's objects is recorded.
    pub fn record(namespace: &Namespace) -> Self {
        let api = Api::<K>::namespaced(namespace.client.clone(), &namespace.name);
        let (sender, arriving) = mpsc::channel();
        let record = watcher(api, Config::default()).default_backoff().for_each(move |event| {
            // After an error the watch resumes where it was.
            if let Ok(event) = event {
                let _ = sender.send(event);
            }
            async {}
        });
        let mut watch = JoinSet::new();
        watch.spawn_on(record, RUNTIME.handle());
        let mut history = Self { arriving, events: Vec::new(), _watch: watch };
        eventually("a watch to start", || {
            expect(history.events().iter().any(|event| matches!(event, Event::InitDone)), "no list yet")
        });
        history
    }

    pub fn events(&mut self) -> &[Event<K>] {
        self.events.extend(self.arriving.try_iter());
        &self.events
    }
}
