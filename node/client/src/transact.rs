//! Runs a closure as a transaction until it commits, and commits it at most once.

use gmu_proto::v1::transact_request::Begin;

use crate::{
    Client, Error, Outcome, Transaction,
    cache::CachedRun,
    retries::Retries,
    stream::Stream,
    transaction::{ReadSource, Writes},
};

impl Client {
    /// Runs `body` as one transaction, and commits if it returns `Ok`. It is serializable unless the cluster
    /// has a weaker isolation level.
    ///
    /// After a conflict, a change of members or a lost connection, `body` runs again on a new snapshot, so
    /// it should have no effect outside the transaction. Its own errors roll back and are returned.
    pub async fn transact<T, E, F>(&self, body: impl FnMut(Transaction) -> F) -> Result<T, E>
    where
        F: Future<Output = Result<T, E>>,
        E: From<Error>,
    {
        self.run_until_committed(false, body).await
    }

    /// Runs `body` on one snapshot. It cannot write and never conflicts, but runs again after a change of
    /// members or a lost connection.
    pub async fn read_only<T, E, F>(&self, body: impl FnMut(Transaction) -> F) -> Result<T, E>
    where
        F: Future<Output = Result<T, E>>,
        E: From<Error>,
    {
        self.run_until_committed(true, body).await
    }

    async fn run_until_committed<T, E, F>(
        &self,
        read_only: bool,
        mut body: impl FnMut(Transaction) -> F,
    ) -> Result<T, E>
    where
        F: Future<Output = Result<T, E>>,
        E: From<Error>,
    {
        let mut retries = self.retries();
        loop {
            let transaction = self.begin(read_only, &retries);
            // The closure's error is held only where no await follows, so `E` need not be `Send`.
            let ran = match (body(transaction.clone()).await, transaction.seal()) {
                (Ok(value), Ok(writes)) => Ok((value, writes)),
                (_, Err(failure)) if failure.is_retryable() => Err(failure),
                (Err(own), _) => return Err(own),
                (Ok(_), Err(failure)) => return Err(failure.into()),
            };
            let failure = match ran {
                Ok((value, writes)) => match self.commit(&transaction, writes).await {
                    Ok(()) => return Ok(value),
                    Err(unknown) if unknown.in_doubt() => return Err(unknown.into()),
                    Err(failure) => failure,
                },
                Err(failure) => failure,
            };
            drop(transaction);
            retries.after(failure).await?;
        }
    }

    fn begin(&self, read_only: bool, retries: &Retries) -> Transaction {
        // After any failure a node runs it, which also gives the reason if it fails again.
        if let Some(cache) = self.ready_cache().filter(|_| read_only && retries.count() == 0) {
            return Transaction::new(
                self.clone(),
                true,
                ReadSource::Cache(Box::new(CachedRun::new(cache.clone()))),
            );
        }
        let begin = Begin {
            freshness: self.wire_freshness(),
            session: Vec::new(),
            read_only,
            retries: retries.count(),
            first_began_unix_micros: retries.began_unix_micros(),
            keep_open: true,
        };
        Transaction::new(
            self.clone(),
            read_only,
            ReadSource::Node(Box::new(Stream::new(begin, retries.deadline()))),
        )
    }

    /// An error is in doubt only if a lookup could not settle it.
    async fn commit(&self, transaction: &Transaction, writes: Writes) -> Result<(), Error> {
        let Some(near) = writes.keys().next() else {
            return transaction.commit(writes, None).await.map_err(Error::settled);
        };
        let mut name = self.names.take();
        let id = name.next_id(near);
        let result = match transaction.commit(writes, Some(&id)).await {
            Err(doubt) if doubt.in_doubt() => match self.look_up(&id).await {
                Ok(Outcome::Committed(_)) => Ok(()),
                Ok(Outcome::NotCommitted) => Err(doubt.settled()),
                Err(error) => return Err(error.into_unknown(&id)),
            },
            known => known,
        };
        self.names.give_back(name);
        result
    }
}
