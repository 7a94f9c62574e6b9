//! A client that keeps a copy of the keys as a backup does: it copies them one partition at a time, and replays the
//! change feed. It moves between nodes, and starts again if its cursor has become too old.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use gmu_engine::{Cursor, Database, Error, Filter, Follower, Key, Step, Value, VersionId, copy_rows};

use crate::checker::Observed;
use crate::client::{Attempted, key, writer_of};
use crate::everything::Everything;
use crate::jobs::Known;
use crate::{Failure, Sim, SimHost};

#[derive(Default)]
pub(crate) struct Watcher {
    /// Set it once the cluster is quiet. The watcher then catches up, and ends.
    pub should_end: Cell<bool>,
    /// A cursor at which the store was empty, until it has started from there.
    empty_at: Cell<Option<Cursor>>,
    /// For each start, the commits that the feed gave for each key.
    replays: RefCell<Vec<BTreeMap<Key, Vec<VersionId>>>>,
}

struct KeyCopy<'a> {
    watcher: &'a Watcher,
    sim: &'a Sim,
    random: fastrand::Rng,
    session: usize,
    values: BTreeMap<Key, Option<Value>>,
    /// If set, it also follows the keys of these clients, and the pages of their collections.
    everything: Option<&'a Everything<'a>>,
    jobs: Known,
}

impl Watcher {
    /// Finds the present place in the feed. Call it before anything is written, and the watcher's first start needs no
    /// copy. It then follows the feed through the earliest faults too.
    pub async fn start_early(&self, sim: &Sim) {
        self.empty_at.set(Some(KeyCopy::new(self, sim, &[], None).now().await));
    }

    /// Follows the feed until `should_end` is set, and gives the last copy of the keys.
    pub async fn run(
        &self,
        sim: &Sim,
        keys: &[&str],
        everything: Option<&Everything<'_>>,
    ) -> Result<BTreeMap<Key, Option<Value>>, Failure> {
        loop {
            self.replays.borrow_mut().push(BTreeMap::new());
            let mut copy = KeyCopy::new(self, sim, keys, everything);
            match copy.keep().await {
                Ok(()) => return Ok(copy.values),
                Err(Error::CursorTooOld) => sim.world().totals.cursors_too_old += 1,
                Err(other) => return Err(Failure::NoProgress(format!("the watcher was refused: {other}"))),
            }
            // A journal that is too small for a page loses every cursor at once.
            if everything.is_some() && !self.should_end.get() {
                sim.sleep(Duration::from_millis(copy.random.u64(..2000))).await;
            }
        }
    }

    /// Each key's commits must have come once each, in the order of the replicas, and with none left out.
    pub fn check(&self, sim: &Sim) -> Result<(), Failure> {
        let cluster = sim.view().expect("the cluster has formed").cluster;
        for (key, given) in self.replays.borrow().iter().flatten() {
            let applied = sim.world().applied.commits_of(key);
            let applied = Vec::from_iter(applied.into_iter().map(|id| VersionId::of(cluster, id)));
            if !applied.windows(given.len()).any(|run| run == given) {
                return Err(Failure::FeedDiffers(key.clone()));
            }
        }
        Ok(())
    }
}

impl<'a> KeyCopy<'a> {
    fn new(
        watcher: &'a Watcher,
        sim: &'a Sim,
        keys: &[&str],
        everything: Option<&'a Everything<'a>>,
    ) -> Self {
        let further = everything.into_iter().flat_map(Everything::keys).cloned();
        let values = keys.iter().map(|name| key(name)).chain(further).map(|key| (key, None)).collect();
        let mut world = sim.world();
        let (random, session) = (world.random.fork(), world.unique() as usize);
        Self { watcher, sim, random, session, values, everything, jobs: Known::new() }
    }

    /// Copies the keys, and gives a cursor from before that and one from after. Once the replay has reached the
    /// second, the copy is a snapshot.
    async fn copy(&mut self) -> (Cursor, Cursor) {
        if let Some(cursor) = self.watcher.empty_at.take() {
            return (cursor, cursor);
        }
        let cursor = self.now().await;
        for partition in BTreeSet::from_iter(self.values.keys().map(|key| key.partition().0)) {
            let (rows, _) = self.on_any_node(async |host| copy_rows(host, partition, None).await).await;
            self.values.extend(rows.into_iter().map(|(key, stored)| (key, Some(stored.value))));
            self.sim.sleep(Duration::from_millis(self.random.u64(..30))).await;
        }
        (cursor, self.now().await)
    }

    async fn keep(&mut self) -> Result<(), Error> {
        let ((mut cursor, whole_at), mut end) = (self.copy().await, None);
        let pauses = if self.everything.is_some() { [0, 20, 100, 250] } else { [0, 2, 20, 100] };
        let filter = self.everything.map_or(Filter::prefixes(["k".into()]), |_| Filter::Everything);
        loop {
            let host = self.pick_node().await;
            let mut follower = Follower::from_cursor(host.clone(), filter.clone(), cursor);
            for _ in 0..self.random.usize(1..40) {
                let pause = Duration::from_millis(pauses[self.random.usize(..4)]);
                let stretch = match host.inside(follower.next(pause)).await {
                    Err(error @ (Error::CursorTooOld | Error::BadCursor)) => return Err(error),
                    Err(_) => break,
                    Ok(stretch) => stretch,
                };
                stretch.steps.into_iter().for_each(|step| self.apply(step, whole_at));
                cursor = stretch.cursor;
                match end {
                    Some((end, began)) if cursor.has_reached(end) => {
                        self.observe(Observed { began, ..Observed::default() });
                        return Ok(());
                    }
                    None if self.watcher.should_end.get() => {
                        let began = self.sim.world().now;
                        end = Some((self.now().await, began));
                    }
                    _ => {}
                }
            }
        }
    }

    fn apply(&mut self, step: Step, whole_at: Cursor) {
        let changes_jobs = |everything: &&Everything| {
            step.edits
                .iter()
                .any(|edit| edit.key.is_of_collection() || everything.jobs.keys().contains(&edit.key))
        };
        let changed = self.everything.filter(changes_jobs);
        for edit in step.edits {
            let mut replays = self.watcher.replays.borrow_mut();
            replays
                .last_mut()
                .expect("it has started")
                .entry(edit.key.clone())
                .or_default()
                .push(edit.version);
            self.values.insert(edit.key, edit.value);
        }
        if step.cursor.has_reached(whole_at) {
            self.observe(Observed { staleness: u64::MAX, ..Observed::default() });
            if let Some(everything) = changed {
                let checked = everything.jobs.check_copy("the watcher's copy", &self.values, &mut self.jobs);
                let world = &mut *self.sim.world();
                world.broken = world.broken.take().or(checked.err());
                world.totals.job_cuts += 1;
            }
        }
    }

    /// Hands the copy to the checker, as a transaction that read every key of the first database.
    fn observe(&self, observed: Observed) {
        let read = |(key, value): (&Key, &Option<Value>)| {
            (
                key.as_bytes().escape_ascii().to_string(),
                value.as_ref().and_then(|value| writer_of(&value.bytes)),
            )
        };
        let values = self.values.iter().filter(|(key, _)| key.database() == Some(Database::FIRST));
        let (reads, mut world) = (values.map(read).collect(), self.sim.world());
        let observed = Observed { session: self.session, ended: world.now, reads, ..observed };
        world.note(|| {
            format!("transaction {} is the watcher's copy {:?}", world.history.len(), observed.reads)
        });
        world.history.push(Attempted { observed, ..Attempted::default() });
        world.totals.cuts += 1;
    }

    async fn now(&mut self) -> Cursor {
        self.on_any_node(async |host| Follower::from_now(host, Filter::Names).await).await.cursor()
    }

    async fn on_any_node<T>(&mut self, work: impl AsyncFn(SimHost) -> Result<T, Error>) -> T {
        loop {
            let host = self.pick_node().await;
            if let Ok(result) = host.inside(work(host.clone())).await {
                return result;
            }
        }
    }

    async fn pick_node(&mut self) -> SimHost {
        loop {
            self.sim.sleep(Duration::from_millis(1)).await;
            let everyone = self.sim.everyone();
            if let Some(host) = self.sim.host(everyone[self.random.usize(..everyone.len())]) {
                return host;
            }
        }
    }
}
