//! Clients that write down what they do, for the checker.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use gmu_engine::node::EpochReader;
use gmu_engine::{
    Attempt, Conditional, Deadline, Error, Executed, Freshness, Host, Key, Operation, Options, Outcome,
    Retry, Scan, Session, Stored, Transaction, TransactionId, Value, look_up, read_once,
};
use gmu_intent::{Isolation, Protocol};

use crate::checker::{Observed, TxIndex};
use crate::world::MAX_DRIFT;
use crate::{Sim, SimHost};

/// A transaction as its client knows it.
#[derive(Default)]
pub(crate) struct Attempted {
    pub observed: Observed,
    /// Each key, and whether it is deleted. An update always puts something, so that its records name it.
    pub writes: Vec<(String, bool)>,
    /// The client was told that it did not commit.
    pub refused: bool,
}

pub(crate) fn writer_of(value: &[u8]) -> Option<TxIndex> {
    str::from_utf8(value.strip_prefix(b"written by ")?).ok()?.parse().ok()
}

fn value_of(writer: TxIndex) -> Bytes {
    format!("written by {writer}").into()
}

pub(crate) fn key(name: &str) -> Key {
    Key::new(name.as_bytes()).expect("a short key")
}

fn seen(stored: Option<&Stored>) -> Option<TxIndex> {
    stored.map(|stored| writer_of(&stored.value.bytes).expect("a value that a client wrote"))
}

/// One session.
pub struct Client {
    sim: Sim,
    id: usize,
    session: Session,
}

/// A transaction in progress.
pub struct Tracked<'a> {
    client: &'a mut Client,
    host: SimHost,
    transaction: Transaction<SimHost>,
    /// Its place in the history, which is also the value that it writes.
    pub index: TxIndex,
}

impl Client {
    /// A session that has seen nothing.
    pub fn new(sim: &Sim) -> Self {
        Self { sim: sim.clone(), id: sim.world().unique() as usize, session: Session::default() }
    }

    /// A session of the present epoch that claims to have seen this many of a node's commits.
    pub fn forged(sim: &Sim, node: usize, commits: u64) -> Self {
        let view = sim.view().expect("the cluster has formed");
        let clock = Vec::from_iter((0..=node).map(|place| if place == node { commits } else { 0 }));
        let fields = serde_json::json!({"cluster": view.cluster, "epoch": view.epoch, "clock": clock});
        Self {
            session: serde_json::from_value(fields).expect("those are a session's fields"),
            ..Self::new(sim)
        }
    }

    /// Begins a transaction on a node.
    pub async fn begin(
        &mut self,
        node: usize,
        freshness: Freshness,
        attempt: Attempt,
    ) -> Result<Tracked<'_>, Error> {
        self.begin_with(node, Options { freshness, attempt, ..Options::default() }).await
    }

    /// The same with any options but for the session, which is the client's.
    pub async fn begin_with(&mut self, node: usize, options: Options) -> Result<Tracked<'_>, Error> {
        let (host, index) = (self.host(node)?, self.open(options.freshness));
        // Through its token, as it would go between nodes.
        let options = Options { session: Session::from_bytes(&self.session.to_bytes())?, ..options };
        let transaction = host.inside(Transaction::begin(host.clone(), options)).await?;
        self.sim.world().history[index].observed.isolation = transaction.isolation();
        Ok(Tracked { client: self, host, transaction, index })
    }

    /// Begins the first attempt of a fresh one-shot request, which may use read leases.
    pub async fn begin_one_shot(&mut self, node: usize) -> Result<Tracked<'_>, Error> {
        let (host, index) = (self.host(node)?, self.open(Freshness::Fresh));
        let transaction = host.inside(Retry::new(&host, Freshness::Fresh).begin(&self.session)).await?;
        self.sim.world().history[index].observed.isolation = transaction.isolation();
        Ok(Tracked { client: self, host, transaction, index })
    }

    /// Reads keys in one fresh one-shot request, and says who wrote each.
    pub async fn read_once(&mut self, node: usize, names: &[&str]) -> Result<Vec<Option<TxIndex>>, Error> {
        let (host, index) = (self.host(node)?, self.open(Freshness::Fresh));
        let (keys, before) = (Vec::from_iter(names.iter().map(|name| key(name))), host.reader());
        let values = host.inside(read_once(host.clone(), &keys, Freshness::Fresh, &mut self.session)).await?;
        let is_score = |reader: &Arc<EpochReader>| reader.view().goal.rules.protocol == Protocol::Score;
        if before.iter().chain(&host.reader()).filter(|reader| is_score(reader)).count() == 2 {
            self.sim.world().history[index].observed.isolation = Isolation::Serializable;
        }
        let writers = Vec::from_iter(values.iter().map(|stored| seen(stored.as_ref())));
        self.note_reads(index, names.iter().copied().zip(writers.iter().copied()));
        Ok(writers)
    }

    /// Reads keys one after the other in one transaction, and says who wrote each.
    pub async fn read(
        &mut self,
        node: usize,
        freshness: Freshness,
        keys: &[&str],
    ) -> Result<Vec<Option<TxIndex>>, Error> {
        let (mut transaction, mut writers) =
            (self.begin(node, freshness, Attempt::default()).await?, Vec::new());
        for key in keys {
            writers.extend(transaction.get(&[key]).await?);
        }
        Ok(writers)
    }

    /// Reads and writes keys in one attempt at one cached transaction, and gives its index.
    pub async fn update(&mut self, node: usize, reads: &[&str], writes: &[&str]) -> Result<TxIndex, Error> {
        let mut transaction = self.begin(node, Freshness::Cached, Attempt::default()).await?;
        transaction.get(reads).await?;
        writes.iter().try_for_each(|key| transaction.put(key))?;
        transaction.commit(None).await.map(|()| transaction.index)
    }

    /// Makes a place in the history for a one-shot request, which may then be sent several times.
    pub fn draft(&mut self, freshness: Freshness, writes: &[&str]) -> TxIndex {
        let index = self.open(freshness);
        self.sim.world().history[index].writes = writes.iter().map(|&key| (key.to_owned(), false)).collect();
        index
    }

    /// Sends a one-shot request that reads these keys and then makes the draft's writes.
    pub async fn send(
        &mut self,
        node: usize,
        draft: TxIndex,
        reads: &[&str],
        id: &TransactionId,
    ) -> Result<Executed, Error> {
        let (host, is_fresh) = (self.host(node)?, self.sim.world().history[draft].observed.staleness == 0);
        let put = |(name, _): &(String, bool)| Operation::Put(key(name), value_of(draft).into());
        let puts: Vec<_> = self.sim.world().history[draft].writes.iter().map(put).collect();
        let then = reads.iter().map(|name| Operation::Get(key(name))).chain(puts).collect();
        let (request, freshness) = (
            Conditional { then, ..Conditional::default() },
            if is_fresh { Freshness::Fresh } else { Freshness::Cached },
        );
        let executed = host.inside(request.run(&host, freshness, &mut self.session, Some(id))).await?;
        self.note_reads(
            draft,
            reads.iter().copied().zip(executed.reads.iter().map(|stored| seen(stored.as_ref()))),
        );
        self.note_outcome(draft, Ok(()));
        Ok(executed)
    }

    /// Finds out for good whether the transaction with this place in the history committed.
    pub(crate) async fn look_up(
        &mut self,
        node: usize,
        index: TxIndex,
        id: &TransactionId,
    ) -> Result<bool, Error> {
        let host = self.host(node)?;
        let committed = host.inside(look_up(&host, id, &mut self.session)).await? != Outcome::NotCommitted;
        self.note_outcome(index, if committed { Ok(()) } else { Err(&Error::IdRetired) });
        Ok(committed)
    }

    /// Scans the whole store. Those of `keys` that it does not find count as read and absent.
    pub async fn scan(
        &mut self,
        node: usize,
        freshness: Freshness,
        keys: &[&str],
    ) -> Result<Vec<String>, Error> {
        let (host, index, mut rows) = (self.host(node)?, self.open(freshness), Vec::new());
        let mut scan = host.inside(Scan::begin(host.clone(), b"", freshness, self.session.clone())).await?;
        self.sim.world().history[index].observed.isolation = match scan.view().goal.rules.protocol {
            Protocol::Gmu => Isolation::UpdateSerializable,
            _ => Isolation::Serializable,
        };
        while let Some(page) = host.inside(scan.next_page()).await? {
            rows.extend(
                page.iter()
                    .map(|(key, stored)| (key.as_bytes().escape_ascii().to_string(), seen(Some(stored)))),
            );
        }
        assert!(rows.is_sorted_by(|a, b| a.0 < b.0), "a scan is in order and repeats no key");
        self.session.merge(&scan.session());
        let absent =
            keys.iter().filter(|&key| rows.iter().all(|(found, _)| found != key)).map(|&key| (key, None));
        self.note_reads(index, rows.iter().map(|(key, writer)| (key.as_str(), *writer)).chain(absent));
        Ok(rows.into_iter().map(|(key, _)| key).collect())
    }

    fn host(&self, node: usize) -> Result<SimHost, Error> {
        self.sim.host(node).ok_or(Error::NotServing)
    }

    fn open(&self, freshness: Freshness) -> TxIndex {
        let mut world = self.sim.world();
        // The bound is kept on the node's own clock, which may run slow.
        let bound = world.intent.cache.max_staleness.as_micros() as u64 * 1000 / (1000 - MAX_DRIFT as u64);
        let staleness = if freshness == Freshness::Fresh { 0 } else { bound };
        let observed = Observed {
            session: self.id,
            began: world.now,
            ended: world.now,
            staleness,
            ..Observed::default()
        };
        world.history.push(Attempted { observed, ..Attempted::default() });
        world.history.len() - 1
    }

    fn note_reads<'a>(&self, index: TxIndex, reads: impl Iterator<Item = (&'a str, Option<TxIndex>)>) {
        let world = &mut *self.sim.world();
        let reads: Vec<_> = reads.map(|(key, writer)| (key.to_owned(), writer)).collect();
        world.note(|| format!("transaction {index} of session {} reads {reads:?}", self.id));
        world.history[index].observed.reads.extend(reads);
        world.history[index].observed.ended = world.now;
    }

    fn note_outcome(&self, index: TxIndex, outcome: Result<(), &Error>) {
        let world = &mut *self.sim.world();
        world.note(|| format!("transaction {index} writes {:?}: {outcome:?}", world.history[index].writes));
        let attempted = &mut world.history[index];
        attempted.observed.ended = world.now;
        attempted.observed.acknowledged = outcome.is_ok();
        attempted.refused = outcome.is_err_and(|error| *error != Error::Unknown);
    }
}

impl Tracked<'_> {
    /// Reads keys at once, and says who wrote each. It must not have written them itself. One that it finds
    /// overdue, and so deletes, counts as written and not as read.
    pub async fn get(&mut self, keys: &[&str]) -> Result<Vec<Option<TxIndex>>, Error> {
        let engine_keys: Vec<Key> = keys.iter().map(|name| key(name)).collect();
        let values = self.host.inside(self.transaction.get_many(&engine_keys)).await?;
        let writers: Vec<_> = values.iter().map(|stored| seen(stored.as_ref())).collect();
        let (expired, read): (Vec<_>, Vec<_>) = keys
            .iter()
            .copied()
            .zip(writers.iter().copied())
            .partition(|(name, _)| self.transaction.has_written(&key(name)));
        expired.into_iter().for_each(|(name, _)| self.note_write(name, true));
        self.client.note_reads(self.index, read.into_iter());
        Ok(writers)
    }

    /// The level that it runs at.
    pub fn isolation(&self) -> Isolation {
        self.transaction.isolation()
    }

    /// Writes a key.
    pub fn put(&mut self, name: &str) -> Result<(), Error> {
        self.note_write(name, false);
        self.transaction.put(key(name), value_of(self.index).into())
    }

    /// Writes a key that expires after a while, by its node's clock.
    pub fn put_for(&mut self, name: &str, span: Duration) -> Result<(), Error> {
        self.note_write(name, false);
        let deadline = Deadline::at(self.transaction.unix_micros() / 1000 + span.as_millis() as u64);
        self.transaction.put(key(name), Value { deadline: Some(deadline), ..value_of(self.index).into() })
    }

    fn note_write(&self, name: &str, is_delete: bool) {
        let writes = &mut self.client.sim.world().history[self.index].writes;
        writes.retain(|(written, _)| written != name);
        writes.push((name.to_owned(), is_delete));
    }

    /// Deletes a key.
    pub fn delete(&mut self, name: &str) -> Result<(), Error> {
        self.note_write(name, true);
        self.transaction.delete(key(name))
    }

    /// Commits.
    pub async fn commit(&mut self, id: Option<&TransactionId>) -> Result<(), Error> {
        let outcome = self.host.inside(self.transaction.commit(id)).await.map(drop);
        self.client.note_outcome(self.index, outcome.as_ref().copied());
        outcome
    }
}

impl Drop for Tracked<'_> {
    fn drop(&mut self) {
        self.client.session.merge(&self.transaction.session());
    }
}
