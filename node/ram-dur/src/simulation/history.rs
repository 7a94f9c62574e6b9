//! What the cores applied and what the clients saw, and whether the two fit.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{bail, ensure};
use bytes::Bytes;
use gmu_engine::dur::Delivery;
use gmu_engine::{Key, Value, VersionId};
use gmu_sim::checker::{self, Observed, TxIndex, Written};

use super::counter::Increment;
use super::world::world;

/// The keys whose values name their writers begin with this.
pub const CHECKED: &str = "k";

#[derive(Default)]
pub struct History {
    /// Every update that has committed, in order.
    pub applied: Vec<Arc<Delivery>>,
    pub attempts: Vec<Attempted>,
    pub increments: Vec<Increment>,
    /// For each start of the watcher, the edits of each commit that the change feed gave it.
    pub replays: Vec<Vec<BTreeMap<Key, VersionId>>>,
}

/// A transaction as its client knows it.
#[derive(Default)]
pub struct Attempted {
    pub observed: Observed,
    pub is_update: bool,
    /// The client was told that it did not commit.
    pub is_refused: bool,
}

pub fn value_of(writer: TxIndex) -> Value {
    Bytes::from(format!("written by {writer}")).into()
}

pub fn writer_of(value: &Value) -> Option<TxIndex> {
    str::from_utf8(&value.bytes).ok()?.strip_prefix("written by ")?.parse().ok()
}

pub fn name_of(key: &Key) -> String {
    key.as_bytes().escape_ascii().to_string()
}

fn is_checked(key: &Key) -> bool {
    key.is_users() && key.as_bytes().starts_with(CHECKED.as_bytes())
}

/// Every core must commit the same update at each count, also when it applies its log again after a crash.
pub fn note_applied(deliveries: &[Arc<Delivery>]) {
    world(|world| {
        for delivery in deliveries {
            let (core, count) = (world.running, delivery.count);
            match world.history.applied.get(count as usize - 1) {
                Some(first) if first.version == delivery.version => {}
                Some(_) => world.fail(format!("core {core} committed another update at count {count}")),
                None => {
                    let keys = || Vec::from_iter(delivery.writes.iter().map(|(key, _)| name_of(key)));
                    world.note(|| format!("{core} commits count {count}: {:?}", keys()));
                    world.history.applied.push(delivery.clone());
                    world.count(if deliveries.len() > 1 { "updates in batches" } else { "updates alone" });
                }
            }
        }
    });
}

impl History {
    /// What every member should hold.
    pub fn contents(&self) -> BTreeMap<Key, VersionId> {
        let mut contents = BTreeMap::new();
        for delivery in &self.applied {
            for (key, value) in delivery.writes.iter().filter(|(key, _)| key.is_users()) {
                match value {
                    Some(_) => contents.insert(key.clone(), delivery.version),
                    None => contents.remove(key),
                };
            }
        }
        contents
    }

    pub fn check(&self) -> anyhow::Result<()> {
        checker::check(&self.transactions()?)?;
        let edits_of = |it: &Arc<Delivery>| {
            BTreeMap::from_iter(
                it.writes.iter().filter(|(key, _)| is_checked(key)).map(|(key, _)| (key.clone(), it.version)),
            )
        };
        let commits = Vec::from_iter(self.applied.iter().map(edits_of).filter(|edits| !edits.is_empty()));
        for replay in self.replays.iter().filter(|replay| !replay.is_empty()) {
            ensure!(
                commits.windows(replay.len()).any(|run| run == replay),
                "the change feed differs from the commits"
            );
        }
        Ok(())
    }

    /// Gives each attempt the writes that the cores applied for it.
    fn transactions(&self) -> anyhow::Result<Vec<Observed>> {
        let mut all = Vec::from_iter(self.attempts.iter().map(|attempt| attempt.observed.clone()));
        for delivery in &self.applied {
            let writes = || delivery.writes.iter().filter(|(key, _)| is_checked(key));
            let Some(writer) = writes().find_map(|(_, value)| writer_of(value.as_ref()?)) else { continue };
            ensure!(all[writer].writes.is_empty(), "transaction {writer} was applied twice");
            ensure!(!self.attempts[writer].is_refused, "transaction {writer} was refused, but applied");
            let written = |(key, value): &(Key, Option<Value>)| Written {
                key: name_of(key),
                rank: delivery.count,
                deleted: value.is_none(),
            };
            all[writer].writes = writes().map(written).collect();
        }
        let is_lost = |&index: &TxIndex| {
            self.attempts[index].is_update && all[index].acknowledged && all[index].writes.is_empty()
        };
        if let Some(lost) = (0..all.len()).find(is_lost) {
            bail!("transaction {lost} was acknowledged, but never applied");
        }
        Ok(all)
    }
}
