//! Raft's state machine: it certifies each update of the log, and applies those that pass.
//!
//! The data on disk is its own snapshot. A core that gets one fills a new keyspace, and then switches over.

use std::io;
use std::sync::Arc;

use arc_swap::ArcSwap;
use fjall::{Keyspace, Readable};
use futures::{Stream, TryStreamExt};
use gmu_engine::dur::{Certifier, Delivery, Update, Verdict};
use gmu_engine::{Cause, Stored};
use gmu_host::Budget;
use openraft::alias::{SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::{EntryPayload, RaftSnapshotBuilder};
use parking_lot::Mutex;

use super::data::{Changes, Data, STATE, State};
use super::disk::{DATA, Disk, blocking, decode};
use super::feed::Feed;
use super::types::{Command, Entry, LogId, Types};
use crate::calls::Peers;
use crate::key_cache::KeyCache;

pub const KEYSPACE_PREFIX: &str = "data-";

#[derive(Clone)]
pub struct Machine(Arc<Applied>);

/// What the log has led to.
pub struct Applied {
    disk: Arc<Disk>,
    data: ArcSwap<Data>,
    progress: Mutex<(State, Certifier)>,
    pub feed: Mutex<Feed>,
    key_cache: Arc<KeyCache>,
    peers: Arc<Peers>,
    budget: Budget,
}

/// A keyspace as it was at one moment.
#[derive(Clone)]
pub struct Image {
    pub entries: Keyspace,
    pub moment: fjall::Snapshot,
}

impl Machine {
    pub fn open(
        disk: Arc<Disk>,
        key_cache: Arc<KeyCache>,
        peers: Arc<Peers>,
        budget: Budget,
    ) -> io::Result<Self> {
        let name = disk.get(DATA)?.unwrap_or(format!("{KEYSPACE_PREFIX}0"));
        for other in disk.database.list_keyspace_names() {
            if other.starts_with(KEYSPACE_PREFIX) && *other != *name {
                disk.delete_keyspace(disk.keyspace(&other)?)?;
            }
        }
        let (data, state, window) = Data::open(disk.keyspace(&name)?, budget.garbage_bytes)?;
        let progress = Mutex::new((state.clone(), Certifier::new(state.count, window)));
        let (data, feed) = (ArcSwap::from_pointee(data), Mutex::new(Feed::new(0, 0)));
        let applied = Applied { disk, data, progress, feed, key_cache, peers, budget };
        applied.start_from(&state);
        Ok(Self(Arc::new(applied)))
    }

    pub fn applied(&self) -> Arc<Applied> {
        self.0.clone()
    }
}

impl Applied {
    pub fn data(&self) -> Arc<Data> {
        self.data.load_full()
    }

    fn start_from(&self, state: &State) {
        *self.feed.lock() = Feed::new(state.count, self.budget.cache_bytes as usize / 4);
        self.key_cache.skip_to(state.count);
        self.name_cluster(state);
    }

    fn name_cluster(&self, state: &State) {
        if let Some(cluster) = state.cluster {
            self.peers.cluster.get_or_init(|| cluster);
        }
    }

    fn apply(&self, entry: Entry) -> io::Result<Vec<Verdict>> {
        let (data, (state, certifier)) = (self.data(), &mut *self.progress.lock());
        let mut step = PendingEntry {
            changes: data.change(),
            deliveries: Vec::new(),
            causes: Vec::new(),
            state,
            certifier,
        };
        let verdicts = step.take(entry)?;
        let PendingEntry { changes, deliveries, causes, state, .. } = step;
        changes.commit(state, &self.disk.database)?;
        self.name_cluster(state);
        #[cfg(test)]
        crate::simulation::note_applied(&deliveries);
        self.feed.lock().extend(&deliveries, causes);
        self.key_cache.deliver(&deliveries);
        Ok(verdicts)
    }

    fn install(&self, entries: Keyspace) -> io::Result<()> {
        let (data, state, window) = Data::open(entries, self.budget.garbage_bytes)?;
        self.disk.set(DATA, &&**data.entries.name())?;
        let old = self.data.swap(Arc::new(data));
        self.start_from(&state);
        tracing::info!(keys = state.keys, count = state.count, "took a copy of the leader's data");
        *self.progress.lock() = (state.clone(), Certifier::new(state.count, window));
        self.disk.delete_keyspace(old.entries.clone())
    }
}

impl Image {
    pub fn of(entries: Keyspace, disk: &Disk) -> io::Result<SnapshotOf<Types, Self>> {
        let moment = disk.database.snapshot();
        let state = moment.get(&entries, STATE).map_err(io::Error::other)?.map(|bytes| decode(&bytes));
        let (last_log_id, last_membership) = position(&state.transpose()?.unwrap_or_default());
        let meta = SnapshotMetaOf::<Types> { last_log_id, last_membership };
        Ok(openraft::Snapshot { meta, snapshot: Self { entries, moment } })
    }
}

fn position(state: &State) -> (Option<LogId>, StoredMembershipOf<Types>) {
    let (since, members) = state.members.clone();
    (state.applied.map(Into::into), StoredMembershipOf::<Types>::new(since.map(Into::into), members.into()))
}

/// One entry on its way to the disk.
struct PendingEntry<'a> {
    changes: Changes<'a>,
    deliveries: Vec<Arc<Delivery>>,
    /// For each write of each delivery.
    causes: Vec<Vec<Cause>>,
    state: &'a mut State,
    certifier: &'a mut Certifier,
}

impl PendingEntry<'_> {
    fn take(&mut self, entry: Entry) -> io::Result<Vec<Verdict>> {
        self.state.applied = Some(entry.log_id.into());
        match entry.payload {
            EntryPayload::Blank => {}
            EntryPayload::Membership(members) => self.state.members = (self.state.applied, (&members).into()),
            EntryPayload::Normal(Command::Found(cluster)) => drop(self.state.cluster.get_or_insert(cluster)),
            EntryPayload::Normal(Command::Certify(updates)) => {
                return updates
                    .into_iter()
                    .map(|update| self.certify(Arc::unwrap_or_clone(update)))
                    .collect();
            }
        }
        Ok(Vec::new())
    }

    fn certify(&mut self, update: Update) -> io::Result<Verdict> {
        match self.certifier.check(&update) {
            Some(copy @ Verdict::Committed(_)) => return Ok(copy),
            // Before a conflict, since a repeat may conflict with its own first try.
            _ if update.is_repeat(|key| self.changes.newest(key))? => return Ok(Verdict::Repeated),
            Some(refusal) => return Ok(refusal),
            None => {}
        }
        let (count, version) = (self.certifier.count() + 1, update.version);
        self.changes.set_write_set(count, Some(self.certifier.commit(&update)));
        for dropped in self.state.window_start + 1..=self.certifier.window_start() {
            self.changes.set_write_set(dropped, None);
        }
        (self.state.count, self.state.window_start) = (count, self.certifier.window_start());
        let causes = self.causes.push_mut(Vec::with_capacity(update.writes.len()));
        for (key, value) in &update.writes {
            let old = self.changes.newest(key)?;
            causes.push(Cause::of(old.as_ref().map(|old| &old.value), value.as_ref(), update.age.0));
            self.changes.write(key, old, value.clone().map(|value| Stored { value, version }), self.state);
        }
        self.deliveries.push(Arc::new(Delivery { count, version, writes: update.writes }));
        Ok(Verdict::Committed(count))
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Image;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        Ok(position(&self.0.progress.lock().0))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            let applied = self.0.clone();
            let verdicts = blocking(move || applied.apply(entry)).await?;
            if let Some(responder) = responder {
                responder.send(verdicts);
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, _: &SnapshotMetaOf<Types>, image: Image) -> io::Result<()> {
        let applied = self.0.clone();
        blocking(move || applied.install(image.entries)).await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Image>>> {
        Ok(Some(self.build_snapshot().await?).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = Image;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Image>> {
        Image::of(self.0.data().entries.clone(), &self.0.disk)
    }
}
