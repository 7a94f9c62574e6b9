//! Where a driver runs: inside a node, or in a client.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use anyhow::{Context, Result};
use gmu_client::Client;
use gmu_engine::{
    Attempt, Conditional, Error, ErrorKind, Freshness, Host, Key, Operation, Options, Scan, Session,
    Transaction,
};
use gmu_server::Handle;

use crate::row::Row;
use crate::workloads::{Rows, Workload};

const MISSING_ROW: &str = "an invariant is broken: a snapshot lacks a row";

/// A way to the cluster, with a session.
#[derive(Clone)]
pub enum Site {
    Inside(Handle, Session),
    Outside(Client),
}

/// One attempt at a transaction.
pub enum Tx<'a> {
    Inside(&'a mut Transaction<Handle>),
    Outside(gmu_client::Transaction),
}

impl Tx<'_> {
    /// Reads a row that must exist.
    pub async fn get(&mut self, key: &str) -> Result<Row> {
        let value = match self {
            Self::Inside(tx) => tx.get(&Key::new(key.as_bytes())?).await?.map(|stored| stored.value.bytes),
            Self::Outside(tx) => tx.get(key).await?,
        };
        value.map(Row).with_context(|| format!("an invariant is broken: a snapshot lacks {key}"))
    }

    /// The same for several, in one call.
    pub async fn get_many(&mut self, keys: &[String]) -> Result<Vec<Row>> {
        let values = match self {
            Self::Inside(tx) => {
                let values = tx.get_many(&checked(keys)?).await?;
                values.into_iter().map(|stored| Some(stored?.value.bytes)).collect()
            }
            Self::Outside(tx) => tx.get_many(keys).await?,
        };
        values.into_iter().map(|value| value.map(Row).context(MISSING_ROW)).collect()
    }

    pub fn put(&mut self, key: &str, row: Row) -> Result<()> {
        match self {
            Self::Inside(tx) => Ok(tx.put(Key::new(key.as_bytes())?, row.0.into())?),
            Self::Outside(tx) => Ok(tx.put(key, row.0)?),
        }
    }

    /// Adds amounts to fields of a row, and gives the row as it was.
    pub async fn add(&mut self, key: &str, changes: &[(usize, i64)]) -> Result<Row> {
        let row = self.get(key).await?;
        self.put(key, row.plus(changes)).map(|()| row)
    }
}

impl Site {
    /// Runs a transaction until it commits, and says how often it aborted. The transactions of a client have the
    /// freshness that it was made with.
    pub async fn execute<W: Workload>(
        &mut self,
        workload: &W,
        plan: &W::Plan,
        freshness: Freshness,
    ) -> Result<u32> {
        if let Some(keys) = workload.single_read(plan) {
            return self.read(keys, freshness).await.map(|_| 0);
        }
        match self {
            Self::Inside(handle, session) => execute_inside(handle, session, workload, plan, freshness).await,
            Self::Outside(client) => {
                let runs = &AtomicU32::new(0);
                let body = |tx| async move {
                    runs.fetch_add(1, Relaxed);
                    workload.run(plan, &mut Tx::Outside(tx)).await
                };
                if W::is_update(plan) {
                    client.transact(body).await?
                } else {
                    client.read_only(body).await?
                }
                Ok(runs.load(Relaxed) - 1)
            }
        }
    }

    /// Reads rows that must exist, in one call, and gives the first.
    pub async fn read(&mut self, keys: &[String], freshness: Freshness) -> Result<Row> {
        let first = match self {
            Self::Inside(handle, session) => {
                let values =
                    gmu_engine::read_once(handle.clone(), &checked(keys)?, freshness, session).await?;
                values
                    .iter()
                    .all(Option::is_some)
                    .then(|| values.into_iter().flatten().next().map(|it| it.value.bytes))
            }
            Self::Outside(client) => {
                let values = client.with_freshness(client_level(freshness)).get_many(keys).await?;
                values
                    .iter()
                    .all(Option::is_some)
                    .then(|| values.into_iter().flatten().next().map(|it| it.value))
            }
        };
        first.flatten().map(Row).context(MISSING_ROW)
    }

    /// Reads rows in a way that no cache serves. Neither a client nor an interactive transaction uses read leases.
    pub async fn ask_replica(&mut self, keys: &[String]) -> Result<()> {
        let Self::Inside(handle, session) = self else {
            return self.read(keys, Freshness::Fresh).await.map(drop);
        };
        let options = Options { session: session.clone(), read_only: true, ..Options::default() };
        let mut tx = Transaction::begin(handle.clone(), options).await?;
        tx.fetch(&checked(keys)?).await?;
        session.merge(&tx.session());
        Ok(())
    }

    /// Writes rows, or deletes those that are none, in one transaction.
    pub async fn write(&mut self, rows: impl Iterator<Item = (&String, Option<&Row>)>) -> Result<()> {
        match self {
            Self::Inside(handle, session) => {
                let operation = |(key, row): (&String, Option<&Row>)| {
                    let key = Key::new(key.as_bytes())?;
                    Ok(row.map_or(Operation::Delete(key.clone()), |row| {
                        Operation::Put(key, row.0.clone().into())
                    }))
                };
                let request =
                    Conditional { then: rows.map(operation).collect::<Result<_>>()?, ..Default::default() };
                request.run(handle, Freshness::Fresh, session, None).await?;
            }
            Self::Outside(client) => {
                use gmu_client::{Conditional, Operation};
                let then = rows
                    .map(|(key, row)| row.map_or(Operation::delete(key), |row| Operation::put(key, &row.0)));
                client.run(Conditional::new().then(then)).await?;
            }
        }
        Ok(())
    }

    /// One fresh snapshot of the rows with a prefix.
    pub async fn scan(&self, prefix: &str) -> Result<Rows> {
        let (mut rows, text) = (Vec::new(), |key: &[u8]| String::from_utf8_lossy(key).into_owned());
        match self {
            Self::Inside(handle, _) => {
                let mut scan =
                    Scan::begin(handle.clone(), prefix.as_bytes(), Freshness::Fresh, Session::default())
                        .await?;
                while let Some(page) = scan.next_page().await? {
                    rows.extend(
                        page.into_iter().map(|(key, stored)| (text(key.as_bytes()), Row(stored.value.bytes))),
                    );
                }
            }
            Self::Outside(client) => {
                let mut scan = client.with_freshness(gmu_client::Freshness::Fresh).scan(prefix).await?;
                while let Some(page) = scan.next_page().await? {
                    rows.extend(page.into_iter().map(|(key, stored)| (text(&key), Row(stored.value))));
                }
            }
        }
        Ok(rows)
    }

    /// This site with a session of its own. Inside a node, it starts from all that `others` have seen. In a client,
    /// it starts from that client's session.
    pub fn fork(&self, others: &[Self]) -> Result<Self> {
        Ok(match self {
            Self::Inside(handle, _) => {
                let mut merged = Session::default();
                for other in others {
                    if let Self::Inside(_, session) = other {
                        merged.merge(session);
                    }
                }
                Self::Inside(handle.clone(), merged)
            }
            // Clones of a client share one session.
            Self::Outside(client) => Self::Outside(client.with_session(&client.session_token())?),
        })
    }
}

pub fn client_level(freshness: Freshness) -> gmu_client::Freshness {
    match freshness {
        Freshness::Fresh => gmu_client::Freshness::Fresh,
        Freshness::Cached => gmu_client::Freshness::Cached,
    }
}

fn checked(keys: &[String]) -> Result<Vec<Key>, Error> {
    keys.iter().map(|key| Key::new(key.as_bytes())).collect()
}

/// A fresh transaction runs as a script does, as a one-shot request, so that it can use read leases.
async fn execute_inside<W: Workload>(
    handle: &Handle,
    session: &mut Session,
    workload: &W,
    plan: &W::Plan,
    freshness: Freshness,
) -> Result<u32> {
    let mut attempt = Attempt { number: 0, first_began_unix_micros: handle.unix_micros() };
    loop {
        let options =
            Options { freshness, session: session.clone(), read_only: !W::is_update(plan), attempt };
        let mut tx = match freshness {
            Freshness::Fresh => Transaction::begin_one_shot(handle.clone(), options).await?,
            Freshness::Cached => Transaction::begin(handle.clone(), options).await?,
        };
        let result = match workload.run(plan, &mut Tx::Inside(&mut tx)).await {
            Ok(()) => tx.commit(None).await.map_err(Into::into),
            Err(error) => Err(error),
        };
        session.merge(&tx.session());
        // A read times out behind a commit that waits for its lock timeout.
        let is_abort = |error: &Error| error.kind() == ErrorKind::Aborted || *error == Error::Timeout;
        match result {
            Err(error) if error.downcast_ref().is_some_and(is_abort) => attempt.number += 1,
            result => return result.map(|_| attempt.number),
        }
    }
}
