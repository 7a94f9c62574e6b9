//! A core: the whole database on disk, kept in step with the other cores by Raft.

mod data;
mod disk;
mod feed;
mod log;
mod machine;
mod network;
mod rescue;
mod sequencer;
#[cfg(test)]
mod tests;
mod types;
mod upkeep;
mod voters;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use gmu_cluster::view_store::ViewStore;
use gmu_engine::dur::{Fetched, Page};
use gmu_engine::message::{Excerpt, Inquiry};
use gmu_engine::{Error, Key, Range, serve_bundle};
use gmu_host::Handle;
use gmu_intent::Summary;
use gmu_runtime::clock;
use gmu_storage::Owner;
use openraft::async_runtime::WatchReceiver;
use openraft::{ReadPolicy, SnapshotPolicy};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, sleep, timeout};

use self::data::Data;
use self::disk::Disk;
use self::log::Log;
use self::machine::{Applied, Machine};
pub use self::network::RaftCall;
use self::network::{Network, Transfers};
use self::sequencer::Sequencer;
use self::types::{Raft, ordinal_of};
use crate::calls::{Call, Identity, Lead, News, Peers, Roster, Ruling};
use crate::key_cache::KeyCache;
use crate::member::{DOUBT_AFTER, LOOK_EVERY, PAUSE, RamDurMember, Role};
use crate::outside::{self, Listener, Views, spawn_blocking};

const REAP_EVERY: Duration = Duration::from_millis(100);
/// Looks for overdue keys start where the last one ended, but one in this many starts from the beginning.
const REAPS_PER_SWEEP: usize = 100;
/// Each read of the disk holds its values and their blocks in memory.
const READS_AT_ONCE: usize = 16;
const HAND_OVER_WITHIN: Duration = Duration::from_secs(3);

pub struct Core {
    pub id: u64,
    handle: Handle,
    pub peers: Arc<Peers>,
    raft: Raft,
    disk: Arc<Disk>,
    log: Log,
    applied: Arc<Applied>,
    transfers: Arc<Transfers>,
    sequencer: Sequencer,
    reads: Arc<Semaphore>,
    /// While it leads: whether any core has a full disk.
    lacks_room: AtomicBool,
    /// While it leads: when each vnode began, and when it was last heard.
    vnodes: Mutex<BTreeMap<SocketAddr, (u64, Instant)>>,
    fatal: mpsc::UnboundedSender<anyhow::Error>,
}

/// What a core starts from.
pub struct CoreConfig {
    /// Its place among the intent's members.
    pub ordinal: usize,
    /// The folder for its data.
    pub data_dir: PathBuf,
    /// Whose that folder must be.
    pub owner: Owner,
    /// Where the cluster keeps its view.
    pub view_store: ViewStore,
    /// Where it listens to the other members.
    pub peers: Listener,
    /// A delay for each call to them, in benchmarks.
    pub added_round_trip: Option<Duration>,
    /// Gets any error after which it cannot go on.
    pub fatal: mpsc::UnboundedSender<anyhow::Error>,
}

/// Loads a core, and attaches it to the handle.
pub async fn start(config: CoreConfig, handle: &Handle) -> anyhow::Result<()> {
    let (ordinal, owner) = (config.ordinal, config.owner);
    let (budget, path, metrics) =
        (handle.services().budget, config.data_dir, handle.services().metrics.clone());
    let disk = Arc::new(spawn_blocking(move || Disk::open(&path, &owner, ordinal, &budget)).await??);
    let peers = Arc::new(Peers::new(handle, config.added_round_trip, Some(disk.folder.label.clone())));
    let key_cache = Arc::new(KeyCache::new(budget.data_bytes));
    let (keys, calls) = (key_cache.clone(), peers.clone());
    let (disk, log, machine) = spawn_blocking(move || {
        anyhow::Ok((
            disk.clone(),
            Log::open(disk.clone(), metrics)?,
            Machine::open(disk, keys, calls, budget)?,
        ))
    })
    .await??;
    let (id, applied, transfers) = (disk.id, machine.applied(), Arc::<Transfers>::default());
    let network = Network { handle: handle.clone(), peers: peers.clone(), transfers: transfers.clone() };
    let raft = Raft::new(id, raft_config()?.into(), network, log.clone(), machine).await?;
    let sequencer = Sequencer::start(raft.clone(), key_cache.clone());
    let core = Arc::new(Core {
        id,
        handle: handle.clone(),
        peers,
        raft,
        disk,
        log,
        applied,
        transfers,
        sequencer,
        reads: Arc::new(Semaphore::new(READS_AT_ONCE)),
        lacks_room: AtomicBool::new(false),
        vnodes: Mutex::default(),
        fatal: config.fatal,
    });
    tracing::info!(
        node = core.handle.services().name,
        keys = core.usage().0,
        count = key_cache.count(),
        "loaded as a core"
    );

    let member = RamDurMember::start(&core.handle, Role::Core(core.clone()), key_cache);
    tokio::spawn(upkeep::run(core.clone(), member.clone(), Views::connect(&config.view_store).await?));
    tokio::spawn(core.reap());
    outside::attach(config.peers, member);
    Ok(())
}

fn raft_config() -> anyhow::Result<openraft::Config> {
    let config = openraft::Config {
        heartbeat_interval: 150,
        election_timeout_min: 600,
        election_timeout_max: 1000,
        enable_pre_vote: Some(true),
        // A leader that restarts may have lost entries which it had sent, so it needs a new term.
        enable_leader_restore: Some(false),
        // The upkeep trims the log, by its size.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX / 2,
        // A volume that was rolled back must not bring the leader down.
        allow_log_reversion: Some(true),
        backoff: "50ms 100ms ...300ms".to_owned(),
        ..Default::default()
    };
    Ok(config.validate()?)
}

impl Core {
    pub fn is_leader(&self) -> bool {
        self.raft.is_leader()
    }

    pub fn state(&self) -> &'static str {
        if self.is_leader() { "serving as the leader" } else { "serving" }
    }

    /// Its keys, and the memory of the values that they had before.
    pub fn usage(&self) -> (u64, u64) {
        self.applied.data().usage()
    }

    pub fn take_dropped(&self) -> gmu_engine::Dropped {
        self.applied.data().drop_log.take()
    }

    pub async fn fetch(&self, keys: Vec<Key>, at: u64) -> Result<Vec<Fetched>, Error> {
        if keys.is_empty() { Ok(Vec::new()) } else { self.read(move |data| data.fetch(&keys, at)).await }
    }

    pub async fn page(&self, range: Box<Range>, with_bytes: bool, at: u64) -> Result<Page, Error> {
        self.read(move |data| data.page(&range, with_bytes, at)).await
    }

    /// A disk that fails ends the process.
    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Data) -> anyhow::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let turn = self.reads.clone().acquire_owned().await;
        let data = self.applied.data();
        let (result, _) = spawn_blocking(move || (read(&data), turn)).await.map_err(|_| Error::NotServing)?;
        result.map_err(|error| {
            error.downcast().unwrap_or_else(|error| {
                self.fail(error.context("cannot read the data folder; if it is damaged, empty it"));
                Error::NotServing
            })
        })
    }

    fn fail(&self, error: anyhow::Error) {
        // Nobody listens once the process is ending anyway.
        let _ = self.fatal.send(error);
    }

    /// Waits a while for deliveries. A core that may be cut off refuses, so that its vnodes move on.
    pub async fn news(&self, member: &RamDurMember, after: Option<u64>) -> Result<News, Error> {
        if !member.is_in_touch() || !member.is_ready() {
            return Err(Error::NotServing);
        }
        let Some(after) = after else { return Ok(News::Gap(member.key_cache.count())) };
        let _ = timeout(LOOK_EVERY, member.key_cache.reach(after.saturating_add(1))).await;
        Ok(self.applied.feed.lock().after(after))
    }

    /// For the change feed. `current` is the cluster's count.
    pub async fn excerpt(
        &self,
        member: &RamDurMember,
        inquiry: &Inquiry,
        current: u64,
    ) -> Result<Excerpt, Error> {
        member.key_cache.reach(current).await;
        Ok(self.applied.feed.lock().excerpt(inquiry, current))
    }

    /// One try at the leader, which ends if another takes over.
    pub async fn lead(&self, member: &RamDurMember, request: Lead) -> Result<Ruling, Error> {
        let mut metrics = self.raft.server_metrics();
        let leader = metrics.borrow_watched().current_leader.ok_or(Error::NotServing)?;
        let ask = async {
            if leader == self.id {
                return self.rule(member, request).await;
            }
            let address = self.handle.address_of(ordinal_of(leader)).ok_or(Error::NotServing)?;
            self.peers.call(&address, &Call::Lead { request, may_pass_on: false }).await
        };
        tokio::select! {
            biased;
            result = ask => result,
            _ = metrics.wait_until(|now| now.current_leader != Some(leader)) => Err(Error::Unknown),
        }
    }

    /// Answers as the leader.
    pub async fn rule(&self, member: &RamDurMember, request: Lead) -> Result<Ruling, Error> {
        match request {
            Lead::Current => {
                self.raft.ensure_linearizable(ReadPolicy::ReadIndex).await.map_err(|_| Error::NotServing)?;
                Ok(Ruling::Count(member.key_cache.count()))
            }
            _ if !self.raft.is_leader() || !member.is_in_touch() => Err(Error::NotServing),
            Lead::Attend { address, began_unix_micros } => self.roster(member, address, began_unix_micros),
            Lead::Commit(update) if self.lacks_room.load(Relaxed) && update.puts() => Err(Error::DiskFull),
            Lead::Bundle(bundle) => serve_bundle(&self.handle, &bundle).await.map(Ruling::Served),
            request => self.sequencer.ask(request).await,
        }
    }

    fn roster(
        &self,
        member: &RamDurMember,
        own: SocketAddr,
        began_unix_micros: u64,
    ) -> Result<Ruling, Error> {
        let (intent, most) =
            self.handle.with_intent(|intent| (serde_json::json!(intent).to_string(), intent.owners));
        let mut vnodes = self.vnodes.lock();
        vnodes.insert(own, (began_unix_micros, Instant::now()));
        vnodes.retain(|_, (_, heard_at)| heard_at.elapsed() < DOUBT_AFTER);
        let mut owners = Vec::from_iter(vnodes.keys().copied());
        owners.sort_by_key(|address| vnodes[address].0);
        owners.truncate(most.unwrap_or(usize::MAX));
        let (cluster, summary) =
            (*self.peers.cluster.get().ok_or(Error::NotServing)?, member.summary.lock().clone());
        Ok(Ruling::Roster(Box::new(Roster { cluster, own, owners, intent, summary })))
    }

    pub async fn identify(&self, member: &RamDurMember, summary: Option<Summary>) -> Identity {
        if summary.is_some() {
            *member.summary.lock() = summary;
        }
        let (cluster_name, revision) =
            self.handle.with_intent(|intent| (intent.cluster.clone(), intent.revision));
        let is_blank = self.raft.is_initialized().await == Ok(false);
        let (is_ready, is_full) = (self.handle.is_ready(), self.disk.is_full());
        let log_end =
            self.raft.data_metrics().borrow_watched().last_log.map(|id| (id.leader_id.term, id.index));
        Identity { cluster_name, id: self.id, revision, is_blank, is_ready, is_full, log_end }
    }

    pub async fn hand_over(&self) {
        let metrics = self.raft.metrics().borrow_watched().clone();
        let progress = |id: &u64| metrics.replication.as_ref().and_then(|all| all.get(id).copied());
        let heir = self.raft.voter_ids().filter(|&id| id != self.id).max_by_key(progress);
        if let Some(heir) = heir.filter(|_| self.raft.is_leader()) {
            let _ = self.raft.trigger().transfer_leader(heir).await;
            let deadline = Instant::now() + HAND_OVER_WITHIN;
            while self.raft.current_leader().await.is_none_or(|id| id == self.id) && Instant::now() < deadline
            {
                sleep(PAUSE).await;
            }
        }
    }

    /// The leader deletes overdue keys.
    async fn reap(self: Arc<Self>) {
        loop {
            let mut from_millis = 0;
            for _ in 0..REAPS_PER_SWEEP {
                sleep(REAP_EVERY).await;
                while self.raft.is_leader()
                    && let now_millis = clock::unix_micros() / 1000
                    && let Ok((keys, end)) =
                        self.read(move |data| data.overdue(from_millis..now_millis)).await
                    && gmu_engine::reap_keys(&self.handle, &keys).await.is_ok()
                {
                    from_millis = end;
                    if keys.is_empty() {
                        break;
                    }
                }
            }
        }
    }
}
