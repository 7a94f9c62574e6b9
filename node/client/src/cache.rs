//! The engine's cache inside the application.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::FutureExt;
use gmu_engine::node::{EpochReader, Request, Time};
use gmu_engine::{Event, Host, Key, Source};
use gmu_runtime::{Reply, clock};
use gmu_subscription::{Options, Side, Subscription};

use crate::{Client, Error, ErrorKind, Stored, size};

/// A read with more bytes of keys goes to a node as an ordinary call.
const MAX_KEYS_BYTES: usize = 256 << 10;

/// What a client's own cache has done, and how it is connected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheStatus {
    /// Whether it serves reads. While it does not, they go to a node.
    pub ready: bool,
    /// The keys that were read from it.
    pub hits: u64,
    /// The keys that it asked a node for.
    pub misses: u64,
    /// The memory that its entries take.
    pub bytes: u64,
    /// The nodes that it has a connection of its own to.
    pub direct_nodes: usize,
    /// The nodes that it reaches through an endpoint.
    pub relayed_nodes: usize,
}

#[derive(Clone)]
pub(crate) struct Cache(Arc<Shared>);

struct Shared {
    subscription: Subscription,
    hits: AtomicU64,
    misses: AtomicU64,
}

impl Client {
    /// A clone with a cache of up to `max_bytes` in this process, which its own clones share. It serves
    /// [`Self::get`], [`Self::get_many`] and [`Self::read_only`], with the same guarantees as a node. Under
    /// [`Freshness::Cached`](crate::Freshness::Cached) a transaction whose keys are all in it sends nothing.
    /// A node is still asked for lists, sets, sorted sets, streams and large hashes.
    /// It stays off if the cluster runs RAM-DUR.
    ///
    /// # Panics
    /// Outside a tokio runtime.
    #[must_use]
    pub fn with_cache(&self, max_bytes: u64) -> Self {
        let (endpoints, count_bytes) = (self.endpoints(), Box::new(|_, _, _| {}));
        let subscription = Subscription::start(Options {
            endpoints,
            dialer: self.dialer().clone(),
            side: Side::Client,
            cache_bytes: max_bytes,
            count_bytes,
        });
        let shared = Shared { subscription, hits: AtomicU64::new(0), misses: AtomicU64::new(0) };
        let mut client = self.clone();
        client.cache = Some(Cache(Arc::new(shared)));
        client
    }

    /// The state of the cache from [`Self::with_cache`], if there is one.
    pub fn cache_status(&self) -> Option<CacheStatus> {
        let Shared { subscription, hits, misses } = &*self.cache.as_ref()?.0;
        let health = subscription.health();
        Some(CacheStatus {
            ready: health.ready,
            hits: hits.load(Relaxed),
            misses: misses.load(Relaxed),
            bytes: health.cache_bytes,
            direct_nodes: health.direct,
            relayed_nodes: health.relayed,
        })
    }

    pub(crate) fn ready_cache(&self) -> Option<&Cache> {
        self.cache.as_ref().filter(|cache| cache.0.subscription.is_ready())
    }

    /// None if a node must be asked instead, which also gives the reason for any failure.
    pub(crate) async fn read_once(&self, keys: &[Key]) -> Option<Vec<Option<Stored>>> {
        let (cache, mut session) = (self.ready_cache()?.clone(), self.session.get());
        check_size(keys).ok()?;
        let read = gmu_engine::read_once(cache, keys, self.engine_freshness(), &mut session);
        let values = self.in_time(read).await.ok()?;
        self.session.add(&session);
        Stored::from_engine(values)
    }

    /// Sets no timer for work that is done at once. It leaves half of the time for asking a node.
    async fn in_time<T>(
        &self,
        work: impl Future<Output = Result<T, gmu_engine::Error>>,
    ) -> Result<T, gmu_engine::Error> {
        let mut work = pin!(work);
        match work.as_mut().now_or_never() {
            Some(result) => result,
            None => {
                tokio::time::timeout(self.timeout / 2, work).await.unwrap_or(Err(gmu_engine::Error::Timeout))
            }
        }
    }
}

/// One run of a read-only closure on the cache.
pub(crate) struct CachedRun {
    /// Until the transaction begins.
    cache: Option<Cache>,
    transaction: Option<gmu_engine::Transaction<Cache>>,
}

impl CachedRun {
    pub fn new(cache: Cache) -> Self {
        Self { cache: Some(cache), transaction: None }
    }

    /// Any failure counts as an abort, so that the closure runs again on a node.
    pub async fn read(&mut self, client: &Client, keys: &[Vec<u8>]) -> Result<Vec<Option<Stored>>, Error> {
        let keys = size::checked_keys(client.database, keys)?;
        let read = async {
            check_size(&keys)?;
            // Taken out meanwhile, since a read that is dropped halfway spoils it.
            let mut transaction = match self.transaction.take() {
                Some(transaction) => transaction,
                None => {
                    let (freshness, session) = (client.engine_freshness(), client.session.get());
                    let options =
                        gmu_engine::Options { freshness, session, read_only: true, ..Default::default() };
                    gmu_engine::Transaction::begin(
                        self.cache.take().ok_or(gmu_engine::Error::Ended)?,
                        options,
                    )
                    .await?
                }
            };
            let values = transaction.get_many(&keys).await?;
            client.session.add(&self.transaction.insert(transaction).session());
            Ok(values)
        };
        let values = client
            .in_time(read)
            .await
            .map_err(|cause| Error::new(ErrorKind::Aborted, cause.code(), cause))?;
        Stored::from_engine(values)
            .ok_or_else(|| Error::new(ErrorKind::Aborted, "not_cached", "only a node can read a collection"))
    }
}

fn check_size(keys: &[Key]) -> Result<(), gmu_engine::Error> {
    let bytes: usize = keys.iter().map(|key| key.as_bytes().len()).sum();
    (bytes <= MAX_KEYS_BYTES).then_some(()).ok_or(gmu_engine::Error::TransactionTooLarge)
}

impl Host for Cache {
    type Reply = Reply;
    type Sleep = tokio::time::Sleep;

    fn now(&self) -> Time {
        clock::now()
    }

    fn unix_micros(&self) -> u64 {
        clock::unix_micros()
    }

    fn reader(&self) -> Option<Arc<EpochReader>> {
        self.0.subscription.reader()
    }

    fn submit(&self, request: Request) -> Reply {
        self.0.subscription.submit(request)
    }

    fn sleep(&self, span: Duration) -> Self::Sleep {
        tokio::time::sleep(span)
    }

    fn may_commit(&self) -> bool {
        false
    }

    fn record(&self, event: Event) {
        match event {
            Event::Reads(Source::Cache, keys) => _ = self.0.hits.fetch_add(keys, Relaxed),
            Event::Reads(_, keys) => _ = self.0.misses.fetch_add(keys, Relaxed),
            _ => {}
        }
    }
}
