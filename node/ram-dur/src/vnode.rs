//! A vnode. It follows one core, its *home*, through which it also reaches the leader.
//!
//! Who owns a key is only a hint of where to ask, so vnodes need not agree on it.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use futures::future::try_join_all;
use gmu_engine::dur::{Fetched, Page};
use gmu_engine::node::PartitionId;
use gmu_engine::{Error, Key, Range};
use gmu_host::Handle;
use gmu_runtime::clock;
use parking_lot::RwLock;
use serde::de::DeserializeOwned;
use tokio::net::lookup_host;
use tokio::sync::{Notify, mpsc};
use tokio::time::{sleep, timeout};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::calls::{Call, Lead, News, Peers, Roster, Ruling};
use crate::key_cache::KeyCache;
use crate::member::{DOUBT_AFTER, PAUSE, RamDurMember, Role};
use crate::outside::{self, Listener};

const ATTEND_EVERY: Duration = Duration::from_millis(300);
/// An owner that takes longer is passed over until the next roster.
const OWNER_ANSWERS_WITHIN: Duration = Duration::from_millis(500);
const MOVE_PAUSE: Duration = Duration::from_millis(100);

pub struct Vnode {
    pub peers: Peers,
    key_cache: Arc<KeyCache>,
    home: RwLock<Option<String>>,
    /// Ends the calls to a home that it has left.
    left_home: Notify,
    owners: RwLock<Owners>,
}

#[derive(Default)]
struct Owners {
    all: Vec<SocketAddr>,
    /// By partition: its owner, unless that is this vnode or nobody.
    of: Vec<Option<SocketAddr>>,
    is_one: bool,
    silent: Vec<SocketAddr>,
}

/// Starts a vnode, and attaches it to the handle. `cores` are the peer addresses to find a home at. A name may stand
/// for several.
pub fn start(
    cores: Vec<String>,
    listener: Listener,
    added_round_trip: Option<Duration>,
    fatal: mpsc::UnboundedSender<anyhow::Error>,
    handle: &Handle,
) -> anyhow::Result<()> {
    let (address, key_cache) =
        (listener.local_addr()?, Arc::new(KeyCache::new(handle.services().budget.cache_bytes)));
    let (peers, (home, left_home, owners)) = (Peers::new(handle, added_round_trip, None), Default::default());
    let vnode = Arc::new(Vnode { peers, key_cache: key_cache.clone(), home, left_home, owners });
    let member = RamDurMember::start(handle, Role::Vnode(vnode.clone()), key_cache);
    tokio::spawn(vnode.clone().follow(cores));
    tokio::spawn(vnode.attend(member.clone(), address, fatal));
    outside::attach(listener, member);
    Ok(())
}

impl Vnode {
    pub fn state(&self) -> &'static str {
        if self.owners.read().is_one {
            "serving as an owner of keys"
        } else {
            "serving as a cache-only vnode"
        }
    }

    pub async fn lead(&self, request: Lead) -> Result<Ruling, Error> {
        self.call_home(&Call::Lead { request, may_pass_on: true }).await
    }

    pub async fn page(&self, range: Box<Range>, with_bytes: bool, at: u64) -> Result<Page, Error> {
        self.read_from_core(&Call::Page { range, with_bytes, at }).await
    }

    pub async fn fetch(&self, keys: Vec<Key>, at: u64) -> Result<Vec<Fetched>, Error> {
        let mut places = BTreeMap::<_, Vec<usize>>::new();
        for (place, key) in keys.iter().enumerate() {
            places.entry(self.owner_of(key)).or_default().push(place);
        }
        let ask = |(&owner, places): (_, &Vec<usize>)| {
            self.fetch_from(owner, places.iter().map(|&place| keys[place].clone()).collect(), at)
        };
        let answers = try_join_all(places.iter().map(ask)).await?;
        let placed = BTreeMap::from_iter(places.values().flatten().zip(answers.into_iter().flatten()));
        Ok(placed.into_values().collect())
    }

    pub async fn fetch_from_core(&self, keys: Vec<Key>, at: u64) -> Result<Vec<Fetched>, Error> {
        if keys.is_empty() { Ok(Vec::new()) } else { self.read_from_core(&Call::Fetch { keys, at }).await }
    }

    fn owner_of(&self, key: &Key) -> Option<SocketAddr> {
        let owners = self.owners.read();
        owners.of.get(key.partition().index())?.filter(|owner| !owners.silent.contains(owner))
    }

    async fn fetch_from(
        &self,
        owner: Option<SocketAddr>,
        keys: Vec<Key>,
        at: u64,
    ) -> Result<Vec<Fetched>, Error> {
        let call = Call::Fetch { keys, at };
        if let Some(owner) = owner {
            match timeout(OWNER_ANSWERS_WITHIN, self.peers.call(&owner.to_string(), &call)).await {
                Ok(Err(Error::NotServing | Error::Unknown)) | Err(_) => {
                    self.owners.write().silent.push(owner)
                }
                Ok(result) => return result,
            }
        }
        self.read_from_core(&call).await
    }

    /// Its caller limits the time.
    async fn read_from_core<R: DeserializeOwned>(&self, call: &Call) -> Result<R, Error> {
        loop {
            match self.call_home(call).await {
                Err(Error::NotServing | Error::Unknown) => {}
                result => return result,
            }
            sleep(PAUSE).await;
        }
    }

    async fn call_home<R: DeserializeOwned>(&self, call: &Call) -> Result<R, Error> {
        let left_home = self.left_home.notified();
        let address = self.home.read().clone().ok_or(Error::NotServing)?;
        tokio::select! {
            biased;
            result = self.peers.call(&address, call) => result,
            () = left_home => Err(Error::Unknown),
        }
    }

    /// Moves to another home whenever this one stops delivering.
    async fn follow(self: Arc<Self>, mut cores: Vec<String>) {
        let (mut after, mut last_home) = (None, None);
        fastrand::shuffle(&mut cores);
        for core in cores.iter().cycle() {
            let mut found = Vec::from_iter(lookup_host(core).await.into_iter().flatten());
            fastrand::shuffle(&mut found);
            if let Some(address) = found.into_iter().min_by_key(|&address| Some(address) == last_home) {
                let home = last_home.insert(address).to_string();
                *self.home.write() = Some(home.clone());
                self.take_deliveries(&home, &mut after).await;
                *self.home.write() = None;
                self.left_home.notify_waiters();
                self.peers.hang_up(&home);
            }
            sleep(MOVE_PAUSE).await;
        }
    }

    async fn take_deliveries(&self, home: &str, after: &mut Option<u64>) {
        loop {
            // Deliveries count only from a cluster whose id the calls carry.
            let is_known = self.peers.cluster.get().is_some();
            match timeout(DOUBT_AFTER, self.peers.call(home, &Call::Follow(*after))).await {
                Ok(Ok(_)) if !is_known => {
                    sleep(PAUSE).await;
                    continue;
                }
                Ok(Ok(News::Deliveries(deliveries))) => self.key_cache.deliver(&deliveries),
                Ok(Ok(News::Gap(count))) => self.key_cache.skip_to(count),
                Ok(Err(_)) | Err(_) => return,
            }
            *after = Some(self.key_cache.count());
        }
    }

    async fn attend(
        self: Arc<Self>,
        member: Arc<RamDurMember>,
        address: SocketAddr,
        fatal: mpsc::UnboundedSender<anyhow::Error>,
    ) {
        let began_unix_micros = clock::unix_micros();
        loop {
            if let Ok(Ruling::Roster(roster)) = member.lead(Lead::Attend { address, began_unix_micros }).await
            {
                let Roster { cluster, own, owners, intent, summary } = *roster;
                if *self.peers.cluster.get_or_init(|| cluster) != cluster {
                    return drop(
                        fatal.send(anyhow!("the cluster has been replaced; start this vnode again")),
                    );
                }
                if let Ok(intent) = serde_json::from_str(&intent) {
                    member.handle.set_intent(intent);
                }
                *member.summary.lock() = summary;
                self.take_owners(owners, own);
            }
            sleep(ATTEND_EVERY).await;
        }
    }

    /// By rendezvous hashing, so that a vnode which comes or goes moves only its own share.
    fn take_owners(&self, all: Vec<SocketAddr>, own: SocketAddr) {
        let mut owners = self.owners.write();
        owners.silent.clear();
        if owners.all == all {
            return;
        }
        let weight = |owner: &SocketAddr, partition: PartitionId| {
            xxh3_64_with_seed(owner.to_string().as_bytes(), partition.0.into())
        };
        let owner_of = |partition| all.iter().copied().max_by_key(|owner| weight(owner, partition));
        let of = Vec::from_iter(PartitionId::all().map(owner_of));
        self.key_cache
            .own(PartitionId::all().filter(|partition| of[partition.index()] == Some(own)).collect());
        for gone in owners.all.iter().filter(|owner| !all.contains(owner)) {
            self.peers.hang_up(&gone.to_string());
        }
        let of = of.into_iter().map(|owner| owner.filter(|&owner| owner != own)).collect();
        *owners = Owners { is_one: all.contains(&own), all, of, silent: Vec::new() };
    }
}
