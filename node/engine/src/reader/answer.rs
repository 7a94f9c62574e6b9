//! A replica's answer to a read that came as a message. Any thread can work it out, without the node's lock.

use super::page::read_page;
use super::replica::{Blocked, Replica};
use crate::Error;
use crate::clock::Snapshot;
use crate::database::{Census, Databases};
use crate::ids::PartitionId;
use crate::key::Key;
use crate::limits::MAX_TRANSACTION_BYTES;
use crate::message::{Answer, Query, ReadRequest};
use crate::sets::PartitionSet;
use crate::time::Time;

impl Replica {
    /// Subscribers run outside the cluster, so nothing is taken on trust.
    pub(crate) fn check_holds(&self, query: &Query) -> Result<(), Error> {
        let is_foreign = |&partition: &PartitionId| !self.view.replicas(partition).in_sync.contains(self.me);
        let foreign = match query {
            Query::Keys { keys, .. } => keys.iter().map(Key::partition).find(is_foreign),
            Query::Page { range, .. } => range.partitions.iter().find(is_foreign),
            Query::Census(partitions) => partitions.iter().find(is_foreign),
            Query::Proposed | Query::Bundle(_) | Query::Changes(_) | Query::Flush(_) => None,
        };
        foreign.map_or(Ok(()), |partition| Err(Error::PartitionUnavailable(partition.0)))
    }

    /// For a snapshot that is frozen here.
    pub(crate) fn answer(&self, query: &Query, snapshot: &Snapshot, now: Time) -> Result<Answer, Blocked> {
        match query {
            Query::Keys { keys, .. } => self.read_keys(keys, snapshot, now),
            Query::Page { range, with_bytes } => read_page(self, range, *with_bytes, snapshot, now),
            Query::Proposed => Ok(Answer::Proposed(self.counter.proposed())),
            Query::Census(partitions) => self.census(*partitions, snapshot, now),
            Query::Bundle(_) | Query::Changes(_) | Query::Flush(_) => unreachable!("these read no keys"),
        }
    }

    /// None if the read needs the node after all: to reserve its keys, to wait, or to be refused.
    pub(crate) fn answer_early(&self, read: &ReadRequest, now: Time) -> Option<Answer> {
        let is_plain = matches!(
            read.query,
            Query::Keys { reservation: None, .. } | Query::Page { .. } | Query::Census(_)
        );
        self.check_holds(&read.query).ok().filter(|()| is_plain)?;
        let mut snapshot = read.snapshot.clone();
        self.freeze(&mut snapshot, read.freshness, now);
        self.answer(&read.query, &snapshot, now).ok()
    }

    /// It waits for the commits that may be in the snapshot, and may count later ones too.
    fn census(&self, partitions: PartitionSet, snapshot: &Snapshot, now: Time) -> Result<Answer, Blocked> {
        let (needed, mut census) = (snapshot.needs(self.me), Census::default());
        self.counter.reach(needed, now)?;
        for partition in partitions.iter() {
            if self.withheld.contains(partition) {
                return Err(Error::PartitionUnavailable(partition.0).into());
            }
            self.check_lease(partition, now)?;
            let shard = self.shards[partition].read();
            self.check_not_sealed()?;
            if let Some(key) = shard.marked_up_to(needed).min() {
                return Err(Blocked::Writer(key.clone()));
            }
            Databases::ALL.iter().for_each(|database| census[database.index()].add(shard.count(database)));
        }
        Ok(Answer::Census(census.into()))
    }

    fn read_keys(&self, keys: &[Key], snapshot: &Snapshot, now: Time) -> Result<Answer, Blocked> {
        let found = keys.iter().map(|key| self.read(key, snapshot, now)).collect::<Result<Vec<_>, _>>()?;
        if found.iter().map(|found| found.version.value_bytes()).sum::<usize>() > MAX_TRANSACTION_BYTES {
            return Err(Error::TransactionTooLarge.into());
        }
        Ok(Answer::Keys { frozen_at: snapshot.reaches(self.me), found })
    }
}
