//! A watcher that keeps a copy of some keys, and goes on from its cursor on one node after another.
//!
//! The writer announces each change before it commits it, and the watcher must get exactly those, in each key's order.
//! A commit writes one of a few large keys, which fill the nodes' logs, and one of many small keys. Many of the small
//! ones are not written again, so a change that the backup misses is still missing at the end.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use gmu_client::{Bytes, Client, Conditional, Cursor, Effect, Event, Operation};
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};

use super::workers::{LOST_AFTER, Run, Workers};
use crate::cluster::{Cluster, until};
use crate::links::{Addresses, MOST_NODES};

const WATCHED: &str = "changes watched";
const RESUMED: &str = "watches resumed on a random node";
const PREFIX: &str = "watched ";
const SMALL_KEYS: usize = 20_000;
const LARGE_KEYS: usize = 100;
const LARGE_BYTES: usize = 8 << 10;
const PACE: Duration = Duration::from_millis(50);

type Keys = BTreeMap<String, Bytes>;

#[derive(Default)]
pub struct Watcher {
    /// Each key's changes that the watcher has yet to get, oldest first. None is a delete.
    announced: Mutex<BTreeMap<String, VecDeque<Option<Bytes>>>>,
    announced_count: AtomicUsize,
    watched_count: AtomicUsize,
    writer_ended: Mutex<Option<Instant>>,
    copy: Mutex<Keys>,
}

fn small_key(number: usize) -> String {
    format!("{PREFIX}small {number}")
}

impl Watcher {
    pub async fn start(cluster: &Cluster, workers: &mut Workers) -> Arc<Self> {
        let (addresses, client) = (cluster.links.addresses, cluster.client(&[1, 2, 0]).await);
        for keys in Vec::from_iter((0..SMALL_KEYS).map(small_key)).chunks(1000) {
            client
                .run(Conditional::new().then(keys.iter().map(|key| Operation::put(key, "0"))))
                .await
                .unwrap();
        }
        let cursor = client.watch(PREFIX, None).await.unwrap().cursor();
        let watcher = Arc::new(Self { copy: scan(&client).await.into(), ..Self::default() });

        let (shared, runtime) = (watcher.clone(), Handle::current());
        workers.spawn(&[], move |run| shared.write(&client, &runtime, run));
        let (shared, runtime) = (watcher.clone(), Handle::current());
        workers
            .spawn(&[WATCHED, RESUMED], move |run| runtime.block_on(shared.follow(addresses, cursor, run)));
        watcher
    }

    fn write(&self, client: &Client, runtime: &Handle, run: &Run) {
        let mut deleted = BTreeSet::new();
        while let Some(tick) = run.next_tick(PACE) {
            let small = fastrand::usize(..SMALL_KEYS);
            // A watch need not show the delete of an absent key.
            let is_delete = !deleted.remove(&small) && fastrand::u8(..8) == 0 && deleted.insert(small);
            let changes = [
                (small_key(small), (!is_delete).then(|| tick.to_string())),
                (format!("{PREFIX}large {}", tick % LARGE_KEYS), Some(format!("{tick:<LARGE_BYTES$}"))),
            ];
            let commit = Conditional::new().then(changes.iter().map(|(key, value)| match value {
                Some(value) => Operation::put(key, value),
                None => Operation::delete(key),
            }));
            self.announced_count.fetch_add(changes.len(), SeqCst);
            for (key, value) in changes {
                self.announced.lock().unwrap().entry(key).or_default().push_back(value.map(Bytes::from));
            }
            runtime.block_on(client.run(commit)).unwrap();
        }
        *self.writer_ended.lock().unwrap() = Some(Instant::now());
    }

    /// Within each stay the client also moves by itself, if its node fails.
    async fn follow(&self, addresses: Addresses, mut cursor: Cursor, run: &Run) {
        while !self.has_everything() {
            let mut endpoints = Vec::from_iter((0..MOST_NODES).map(|node| addresses.grpc(node).to_string()));
            fastrand::shuffle(&mut endpoints);
            let client = Client::connect(endpoints).await.unwrap();
            let watch = client.watch(PREFIX, Some(&cursor)).await;
            let mut watch = watch.unwrap_or_else(|error| panic!("cannot go on from {cursor}: {error}"));
            run.count(RESUMED, 1);
            let stay = async {
                loop {
                    run.count(WATCHED, self.take(watch.next_event().await.unwrap()));
                }
            };
            let Err(_) = timeout(Duration::from_millis(fastrand::u64(..6000)), stay).await;
            cursor = watch.cursor();
            drop(watch);
            sleep(Duration::from_millis(fastrand::u64(..300))).await;
        }
    }

    fn has_everything(&self) -> bool {
        let Some(ended) = *self.writer_ended.lock().unwrap() else { return false };
        let announced = self.announced.lock().unwrap();
        assert!(ended.elapsed() < LOST_AFTER, "the watcher missed changes of {:?}", announced.keys());
        announced.is_empty()
    }

    /// Gives the number of changes.
    fn take(&self, Event { changes, cursor, .. }: Event) -> usize {
        let (mut announced, mut copy) = (self.announced.lock().unwrap(), self.copy.lock().unwrap());
        let mut commits = HashMap::<_, usize>::new();
        for change in changes {
            let key = String::from_utf8(change.key).unwrap();
            let value = match change.effect {
                Effect::Put(stored) => Some(stored.value),
                Effect::Deleted => None,
                other => panic!("nobody did this to {key}: {other:?}"),
            };
            let mut waiting = announced.remove(&key).unwrap_or_default();
            let due = waiting.pop_front();
            assert_eq!(
                Some(unpadded(&value)),
                due.as_ref().map(unpadded),
                "a change of {key} was missed or doubled before {cursor}"
            );
            announced.extend((!waiting.is_empty()).then(|| (key.clone(), waiting)));
            match value {
                Some(value) => copy.insert(key, value),
                None => copy.remove(&key),
            };
            self.watched_count.fetch_add(1, SeqCst);
            *commits.entry(change.version).or_default() += 1;
        }
        assert!(commits.values().all(|&changes| changes == 2), "{cursor} splits a commit: {commits:?}");
        commits.values().sum()
    }

    /// Waits until the watcher has a change that was made after this call began.
    pub async fn catch_up(&self) {
        let announced = self.announced_count.load(SeqCst);
        until("the watcher has caught up", async || self.watched_count.load(SeqCst) > announced).await;
    }

    pub async fn check(&self, cluster: &Cluster) -> String {
        for node in cluster.running() {
            let (stored, copy) = (scan(&cluster.client(&[node]).await).await, self.copy.lock().unwrap());
            let differing = stored.keys().chain(copy.keys()).find(|&key| stored.get(key) != copy.get(key));
            assert_eq!(differing, None, "the watcher's copy differs from what node {node} reads");
        }
        format!("watcher: its copy of {} keys equals the store", self.copy.lock().unwrap().len())
    }
}

fn unpadded(value: &Option<Bytes>) -> Option<&str> {
    value.as_ref().map(|value| str::from_utf8(value.trim_ascii_end()).unwrap())
}

async fn scan(client: &Client) -> Keys {
    let (mut scan, mut keys) = (client.scan(PREFIX).await.unwrap(), Keys::new());
    while let Some(page) = scan.next_page().await.unwrap() {
        keys.extend(page.into_iter().map(|(key, stored)| (String::from_utf8(key).unwrap(), stored.value)));
    }
    keys
}
