//! One session of random transactions, which writes down what it sees for the checker.

use std::sync::Arc;
use std::time::Duration;

use gmu_engine::{
    Attempt, Deadline, Error, Freshness, Host, Key, Options, Outcome, Scan, Session, Stored, Transaction,
    TransactionId, Value, look_up,
};
use gmu_host::Handle;
use gmu_intent::Isolation;
use gmu_sim::checker::{Observed, TxIndex};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::cluster::one_of;
use super::history::{Attempted, CHECKED, name_of, value_of, writer_of};
use super::world::{up_to, world};

const KEYS: usize = 12;
/// The keys with deadlines begin with this.
pub const EXPIRING: &str = "expiring";

/// It outlives the members that run its transactions.
#[derive(Clone)]
pub struct Client {
    number: usize,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    session: Session,
    /// A commit with an id, whose outcome is yet to be heard.
    in_doubt: Option<(TxIndex, TransactionId)>,
}

fn all_keys() -> Vec<Key> {
    (0..KEYS).map(|number| Key::new(format!("{CHECKED}{number}").as_bytes()).unwrap()).collect()
}

/// The first keys come up most often, so that transactions conflict.
fn some_keys(least: usize, most: usize) -> Vec<Key> {
    let mut keys = all_keys();
    keys.truncate(one_of(&[4, KEYS]));
    fastrand::shuffle(&mut keys);
    keys.truncate(fastrand::usize(least..=most));
    keys
}

impl Client {
    pub fn new(number: usize) -> Self {
        Self { number, state: Arc::default() }
    }

    pub async fn transact(&self, host: &Handle) -> Result<(), Error> {
        self.resolve(host).await?;
        let freshness = one_of(&[Freshness::Fresh, Freshness::Cached]);
        match fastrand::u8(..20) {
            0 => self.scan(host, freshness).await,
            1..10 => {
                self.attempt(host, Options { freshness, ..Options::default() }, &some_keys(2, 4), &[]).await
            }
            _ => self.update(host, freshness).await,
        }
    }

    /// Retries conflicts as a client library would, and so comes to reserve its keys.
    pub async fn update(&self, host: &Handle, freshness: Freshness) -> Result<(), Error> {
        let (reads, writes, first_began_unix_micros) = (some_keys(0, 3), some_keys(1, 2), host.unix_micros());
        for number in 0..100 {
            let options = Options {
                freshness,
                attempt: Attempt { number, first_began_unix_micros },
                ..Options::default()
            };
            match self.attempt(host, options, &reads, &writes).await {
                Err(Error::Conflict) => world(|world| world.count("conflicts")),
                outcome => return outcome,
            }
        }
        world(|world| world.fail("an update starved".to_owned()));
        Err(Error::Conflict)
    }

    /// Reads every key, whether or not the member has it in memory.
    pub async fn read_all(&self, host: &Handle) -> Result<(), Error> {
        self.attempt(host, Options::default(), &all_keys(), &[]).await
    }

    async fn attempt(
        &self,
        host: &Handle,
        options: Options,
        reads: &[Key],
        writes: &[Key],
    ) -> Result<(), Error> {
        let index = self.open(host, options.freshness);
        let session = self.state.lock().session.clone();
        let mut transaction = Transaction::begin(host.clone(), Options { session, ..options }).await?;
        for keys in reads.chunks(fastrand::usize(1..=3)) {
            let values = transaction.get_many(keys).await?;
            self.note_reads(
                index,
                keys.iter().zip(values.iter().map(Option::as_ref)),
                &transaction.session(),
            );
            sleep(up_to(one_of(&[0, 0, 10, 100]))).await;
        }
        if writes.is_empty() {
            world(|world| world.count("read-only transactions"));
            transaction.commit(None).await.map(drop)
        } else {
            self.commit(transaction, index, writes).await
        }
    }

    /// The first write is a put, so that the update names its writer.
    async fn commit(
        &self,
        mut transaction: Transaction<Handle>,
        index: TxIndex,
        writes: &[Key],
    ) -> Result<(), Error> {
        transaction.put(writes[0].clone(), value_of(index))?;
        for key in &writes[1..] {
            if fastrand::bool() {
                transaction.delete(key.clone())
            } else {
                transaction.put(key.clone(), value_of(index))
            }?;
        }
        if fastrand::u8(..8) == 0 {
            let deadline = Some(Deadline::at(transaction.unix_micros() / 1000 + fastrand::u64(10..3000)));
            transaction.put(
                Key::new(format!("{EXPIRING}{index}").as_bytes())?,
                Value { deadline, ..value_of(index) },
            )?;
        }
        let name = format!("client {}", self.number);
        let id = fastrand::bool().then(|| TransactionId::new(name.as_bytes(), index as u64, None).unwrap());
        self.state.lock().in_doubt = id.clone().map(|id| (index, id));
        world(|world| world.history.attempts[index].is_update = true);
        let outcome = transaction.commit(id.as_ref()).await.map(drop);
        if outcome != Err(Error::Unknown) {
            self.note_outcome(index, outcome.is_ok(), &transaction.session());
        }
        outcome
    }

    /// Looks up the last commit, if its outcome is unknown.
    pub async fn resolve(&self, host: &Handle) -> Result<(), Error> {
        let Some((index, id)) = self.state.lock().in_doubt.clone() else { return Ok(()) };
        let mut session = self.state.lock().session.clone();
        let outcome = look_up(host, &id, &mut session).await?;
        world(|world| world.count("outcomes looked up"));
        self.note_outcome(index, outcome != Outcome::NotCommitted, &session);
        Ok(())
    }

    async fn scan(&self, host: &Handle, freshness: Freshness) -> Result<(), Error> {
        let (index, session) = (self.open(host, freshness), self.state.lock().session.clone());
        let (mut scan, mut rows) =
            (Scan::begin(host.clone(), CHECKED.as_bytes(), freshness, session).await?, Vec::new());
        while let Some(page) = scan.next_page().await? {
            rows.extend(page);
        }
        let (keys, find) = (all_keys(), |key: &Key| rows.iter().find(|row| row.0 == *key).map(|row| &row.1));
        self.note_reads(index, keys.iter().map(|key| (key, find(key))), &scan.session());
        Ok(())
    }

    fn open(&self, host: &Handle, freshness: Freshness) -> TxIndex {
        let lag = if freshness == Freshness::Fresh {
            Duration::ZERO
        } else {
            host.with_intent(|it| it.cache.max_staleness)
        };
        world(|world| {
            let (began, staleness) = (world.now.as_micros() as u64, lag.as_micros() as u64);
            let (isolation, session) = (Isolation::Serializable, self.number);
            let observed =
                Observed { isolation, session, began, ended: began, staleness, ..Observed::default() };
            world.history.attempts.push(Attempted { observed, ..Attempted::default() });
            world.history.attempts.len() - 1
        })
    }

    fn note_reads<'a>(
        &self,
        index: TxIndex,
        reads: impl Iterator<Item = (&'a Key, Option<&'a Stored>)>,
        session: &Session,
    ) {
        self.state.lock().session.merge(session);
        let reads = Vec::from_iter(
            reads.map(|(key, stored)| (name_of(key), stored.map(|it| writer_of(&it.value).unwrap()))),
        );
        world(|world| {
            world.note(|| {
                format!("transaction {index} of session {} at {} reads {reads:?}", self.number, world.running)
            });
            let observed = &mut world.history.attempts[index].observed;
            observed.reads.extend(reads);
            observed.ended = world.now.as_micros() as u64;
        });
    }

    fn note_outcome(&self, index: TxIndex, is_committed: bool, session: &Session) {
        let mut state = self.state.lock();
        state.session.merge(session);
        state.in_doubt = None;
        world(|world| {
            world.note(|| format!("transaction {index} at {} committed: {is_committed}", world.running));
            let attempt = &mut world.history.attempts[index];
            (attempt.observed.acknowledged, attempt.is_refused) = (is_committed, !is_committed);
            attempt.observed.ended = world.now.as_micros() as u64;
        });
    }
}
