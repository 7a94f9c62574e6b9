//! The values that clients get and put are not always those that are stored: a collection has a header and pages.
//!
//! The engine does not know how a collection is laid out, so a conditional transaction asks its [`Forms`].

use std::slice;

use super::{Host, Transaction};
use crate::Error;
use crate::key::Key;
use crate::value::Value;
use crate::version::Stored;

/// Turns what a transaction stores into what clients see, and back.
pub trait Forms<H: Host> {
    /// What a client sees of a header that the transaction has just read.
    fn show(
        &self,
        transaction: &mut Transaction<H>,
        key: &Key,
        header: &Value,
    ) -> impl Future<Output = Result<Value, Error>>;

    /// Adds the elements in a client's value to a collection, which is `old` or else a new one.
    fn add(
        &self,
        transaction: &mut Transaction<H>,
        key: &Key,
        old: Option<Value>,
        value: &Value,
    ) -> impl Future<Output = Result<(), Error>>;
}

/// Refuses every collection. A request that meets one in a round therefore runs alone, with its own forms.
pub(super) struct Flat;

impl<H: Host> Forms<H> for Flat {
    async fn show(&self, _: &mut Transaction<H>, _: &Key, _: &Value) -> Result<Value, Error> {
        Err(Error::Misfit)
    }

    async fn add(&self, _: &mut Transaction<H>, _: &Key, _: Option<Value>, _: &Value) -> Result<(), Error> {
        Err(Error::Misfit)
    }
}

impl<H: Host> Transaction<H> {
    /// Reads several keys as clients see them.
    pub async fn get_through(
        &mut self,
        forms: &impl Forms<H>,
        keys: &[Key],
    ) -> Result<Vec<Option<Stored>>, Error> {
        let (mut reads, mut bytes) = (self.get_many(keys).await?, 0);
        for (key, stored) in keys.iter().zip(&mut reads) {
            self.show(forms, key, stored, &mut bytes).await?;
        }
        Ok(reads)
    }

    /// Sets a key to a value as clients give it.
    pub async fn put_through(&mut self, forms: &impl Forms<H>, key: Key, value: Value) -> Result<(), Error> {
        if !value.kind.is_header() {
            return self.put(key, value);
        }
        let result = Box::pin(forms.add(self, &key, None, &value)).await;
        self.checked(result)
    }

    /// Reads keys that only change together with `guard`, which its last read has returned.
    ///
    /// They count against no limit, and a commit does not check them, since it checks the guard. At a weak isolation
    /// level the guard may be remembered from an earlier snapshot. If it has changed since, that is a conflict.
    pub async fn get_guarded(&mut self, guard: &Key, keys: &[Key]) -> Result<Vec<Option<Stored>>, Error> {
        let result = self.read_guarded(guard, keys).await;
        self.checked(result)
    }

    /// Replaces a header by what clients see, and adds the size to `bytes`, which has the limit of a transaction.
    pub(super) async fn show(
        &mut self,
        forms: &impl Forms<H>,
        key: &Key,
        stored: &mut Option<Stored>,
        bytes: &mut usize,
    ) -> Result<(), Error> {
        let Some(Stored { value, .. }) = stored else { return Ok(()) };
        if value.kind.is_header() {
            let shown = Box::pin(forms.show(self, key, value)).await;
            *value = self.checked(shown)?;
        }
        *bytes += value.bytes.len();
        self.checked(super::check_size(0, *bytes))
    }

    async fn read_guarded(&mut self, guard: &Key, keys: &[Key]) -> Result<Vec<Option<Stored>>, Error> {
        self.check_running()?;
        let unwritten = Vec::from_iter(keys.iter().filter(|key| !self.writes.contains_key(*key)).cloned());
        // The snapshot that has the guard is recent enough for these keys, and nobody needs them reserved.
        let before = (std::mem::replace(&mut self.reader.has_floor, true), self.reader.reservation.take());
        let read = async {
            if !self.has_one_snapshot() && !self.writes.contains_key(guard) {
                let current = self.reader.read(slice::from_ref(guard)).await?;
                if self.reads.get(guard).is_none_or(|known| known.id != current[0].id) {
                    return Err(Error::Conflict);
                }
            }
            self.reader.read(&unwritten).await
        };
        let versions = read.await;
        (self.reader.has_floor, self.reader.reservation) = before;
        let mut versions = versions?.into_iter();
        let value_of = |key| {
            if self.writes.contains_key(key) { self.known(key) } else { versions.next()?.into_stored() }
        };
        Ok(keys.iter().map(value_of).collect())
    }
}
