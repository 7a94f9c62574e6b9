//! One run of an interactive transaction, as its closure sees it.

use std::{
    collections::BTreeMap,
    fmt, mem,
    sync::{Arc, Mutex, MutexGuard},
};

use bytes::Bytes;
use gmu_engine::limits::{MAX_TRANSACTION_BYTES, MAX_TRANSACTION_KEYS};
use gmu_proto::v1::{
    TransactRequest,
    transact_request::{Commit, Write},
};

use crate::{Attributes, Client, Error, Stored, TransactionId, cache::CachedRun, size, stream::Stream};

/// Reads from one snapshot, and collects writes for the commit. It sees its own writes.
///
/// After one failure every operation fails and nothing commits, even if the closure ignores the error.
#[derive(Clone)]
pub struct Transaction(Arc<Shared>);

struct Shared {
    client: Client,
    read_only: bool,
    state: Mutex<State>,
    source: tokio::sync::Mutex<ReadSource>,
}

/// Where a run reads.
pub(crate) enum ReadSource {
    Node(Box<Stream>),
    Cache(Box<CachedRun>),
}

/// The last value of each key written, or `None` if it was deleted.
pub(crate) type Writes = BTreeMap<Vec<u8>, (Option<Bytes>, Attributes)>;

#[derive(Default)]
struct State {
    writes: Writes,
    written_bytes: usize,
    failure: Option<Error>,
}

impl Transaction {
    /// Reads one key.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        Ok(self.get_many([key]).await?.pop().flatten())
    }

    /// Reads several keys in one round trip, and returns them in order.
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Bytes>>, Error> {
        let keys: Vec<Vec<u8>> = keys.into_iter().map(|key| key.as_ref().into()).collect();
        let own: Vec<_> = self.update(|state| {
            Ok(keys.iter().map(|key| state.writes.get(key).map(|(value, _)| value.clone())).collect())
        })?;
        let missing = keys.into_iter().zip(&own).filter(|(_, own)| own.is_none()).map(|(key, _)| key);
        let mut fetched = self.fetch(missing.collect()).await?.into_iter();
        let mut next_fetched = || fetched.next().flatten().map(|stored| stored.value);
        Ok(own.into_iter().map(|own| own.unwrap_or_else(&mut next_fetched)).collect())
    }

    /// Writes a key when the transaction commits.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<(), Error> {
        self.put_with(key, value, Attributes::default())
    }

    /// Writes a key with an expiry or a type when the transaction commits.
    pub fn put_with(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        attributes: Attributes,
    ) -> Result<(), Error> {
        self.write(key.as_ref(), Some(value.as_ref()), attributes)
    }

    /// Deletes a key when the transaction commits.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<(), Error> {
        self.write(key.as_ref(), None, Attributes::default())
    }

    pub(crate) fn new(client: Client, read_only: bool, source: ReadSource) -> Self {
        Self(Arc::new(Shared { client, read_only, state: Mutex::default(), source: source.into() }))
    }

    /// Refuses further operations, in case the closure let a clone escape. Returns the writes, or the
    /// first failure.
    pub(crate) fn seal(&self) -> Result<Writes, Error> {
        let mut state = self.state();
        match state.failure.replace(Error::refused(gmu_engine::Error::Ended)) {
            Some(failure) => Err(failure),
            None => Ok(mem::take(&mut state.writes)),
        }
    }

    pub(crate) async fn commit(&self, writes: Writes, id: Option<&TransactionId>) -> Result<(), Error> {
        let ReadSource::Node(stream) = &mut *self.0.source.lock().await else { return Ok(()) };
        if writes.is_empty() && !stream.is_open() {
            return Ok(());
        }
        let request = TransactRequest {
            writes: writes
                .into_iter()
                .map(|(key, (value, attributes))| Write {
                    key,
                    value: value.map(Vec::from),
                    attributes: attributes.to_wire(),
                })
                .collect(),
            commit: Some(Commit { id: id.map(|id| id.0.clone()) }),
            ..Default::default()
        };
        stream.exchange(&self.0.client, request).await.map(drop)
    }

    async fn fetch(&self, reads: Vec<Vec<u8>>) -> Result<Vec<Option<Stored>>, Error> {
        if reads.is_empty() {
            return Ok(Vec::new());
        }
        let mut source = self.0.source.lock().await;
        // A read that held the stream before this one may have failed meanwhile.
        self.update(|_| Ok(()))?;
        let values = match &mut *source {
            ReadSource::Cache(run) => run.read(&self.0.client, &reads).await,
            ReadSource::Node(stream) => {
                let response =
                    stream.exchange(&self.0.client, TransactRequest { reads, ..Default::default() }).await;
                response.map(|response| Stored::from_reads(response.reads))
            }
        };
        self.update(|_| values.map_err(Error::settled))
    }

    fn write(&self, key: &[u8], value: Option<&[u8]>, attributes: Attributes) -> Result<(), Error> {
        let size = |value: Option<&[u8]>| key.len() + value.map_or(0, <[u8]>::len);
        self.update(|state| {
            if self.0.read_only {
                return Err(Error::refused(gmu_engine::Error::ReadOnly));
            }
            size::check_key(key)?;
            size::check_value(value.unwrap_or_default())?;
            let replaced = state.writes.insert(key.into(), (value.map(Bytes::copy_from_slice), attributes));
            state.written_bytes += size(value);
            state.written_bytes -= replaced.map_or(0, |(value, _)| size(value.as_deref()));
            if state.writes.len() > MAX_TRANSACTION_KEYS || state.written_bytes > MAX_TRANSACTION_BYTES {
                return Err(Error::refused(gmu_engine::Error::TransactionTooLarge));
            }
            Ok(())
        })
    }

    /// Runs `step` unless the transaction has failed, and remembers its failure.
    fn update<T>(&self, step: impl FnOnce(&mut State) -> Result<T, Error>) -> Result<T, Error> {
        let mut state = self.state();
        if let Some(failure) = &state.failure {
            return Err(failure.clone());
        }
        step(&mut state).inspect_err(|failure| state.failure = Some(failure.clone()))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().expect("no holder panics")
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").field("read_only", &self.0.read_only).finish_non_exhaustive()
    }
}
