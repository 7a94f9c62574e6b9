//! Finds out which keys exist, without keeping their values. So the values count against no limit.

use super::{Host, Transaction};
use crate::Error;
use crate::key::Key;
use crate::limits::PAGE_KEYS;

impl<H: Host> Transaction<H> {
    /// Whether each key has a value. A commit checks these keys as it checks those that were read.
    ///
    /// Only for a one-shot request.
    pub async fn which_exist(&mut self, keys: &[Key]) -> Result<Vec<bool>, Error> {
        let result = self.probe(keys).await;
        self.checked(result)?;
        Ok(keys.iter().map(|key| self.has_value(key).expect("it has been probed")).collect())
    }

    /// Whether a key has a value, if the transaction has read or written it.
    pub fn has_value(&self, key: &Key) -> Option<bool> {
        let written = self.writes.get(key).map(|(value, _)| value.is_some());
        let read = || self.reads.get(key).map(|version| version.value.is_some());
        written.or_else(read).or_else(|| self.probed.get(key).copied())
    }

    async fn probe(&mut self, keys: &[Key]) -> Result<(), Error> {
        self.check_running()?;
        let mut unknown = Vec::from_iter(keys.iter().filter(|key| self.has_value(key).is_none()).cloned());
        unknown.sort_unstable();
        unknown.dedup();
        self.check_size(self.reads.len() + self.probed.len() + unknown.len(), 0)?;

        // A script that deletes what KEYS has given it would otherwise send a message for each.
        let may_skip = self.reader.reservation.is_none();
        let listed = unknown.extract_if(.., |key| may_skip && self.listed.contains(key));
        self.probed.extend(listed.map(|key| (key, true)));
        let (mut rest, mut at_once) = (&unknown[..], PAGE_KEYS);
        while !rest.is_empty() {
            let (batch, later) = rest.split_at(at_once.min(rest.len()));
            let versions = match self.reader.read(batch).await {
                Err(Error::TransactionTooLarge) if batch.len() > 1 => {
                    at_once = batch.len() / 2;
                    continue;
                }
                versions => versions?,
            };
            for (key, version) in batch.iter().zip(versions) {
                self.probed.insert(key.clone(), version.value.is_some());
                if version.is_overdue(self.unix_micros()) {
                    self.expire_in_commit(key.clone())?;
                }
            }
            rest = later;
        }
        self.check_not_doomed()
    }
}
