//! Lets the requests that meet on one key share a transaction.
//!
//! Fifty clients that each increment a key in a transaction of their own make one commit and forty-nine aborts. So a
//! key on which a request has met a conflict becomes *hot* on that node, and gets a queue. The queue works in *rounds*.
//!
//! **The rule:** a round is one `fresh` transaction, which begins after all its requests have arrived. They use it one
//! after another, and none has an outcome before it has committed. That is as if each had committed alone, in that order.
//!
//! Say clients of nodes A and B increment `x`, which is 10:
//!
//! 1. The queues on both nodes ask for a reservation at the key's *home*: its first replica in sync. A's is older.
//! 2. A's queue begins a transaction, and passes it to the three requests that have come by now. They write 11, 12 and 13.
//! 3. The transaction commits 13, and the three answer their clients. The commit ends A's reservation.
//! 4. B's queue has its turn, and goes on from 13 with all that has come meanwhile. Nothing has aborted.
//!
//! The reservation only spares aborts: the commit checks what was read, as any other does.
//!
//! All writes of a round get one version. So it must not hold a request that tells its client a version, or compares one.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use foldhash::HashMap;
use futures::StreamExt;
use futures::channel::{mpsc, oneshot};
use futures::future::{Either, select};
use parking_lot::Mutex;

use super::snapshot_reader::{SnapshotReader, keys_answer};
use super::{Attempt, Host, Options, Transaction};
use crate::clock::Freshness;
use crate::ids::NodeId;
use crate::io::Task;
use crate::key::Key;
use crate::limits::LARGE_BYTES;
use crate::message::{Age, Query, Reservation};
use crate::{Error, Session};

const MOST_HOT_KEYS: usize = 1024;
const MOST_IN_A_ROUND: usize = 256;
/// A request that keeps the transaction for longer is left behind. A round's reservation lasts as long.
const LONGEST_TURN: Duration = Duration::from_millis(100);
/// A key is no longer hot when no request has come for this long, or when this many rounds in a row had only one.
const COOL_AFTER: Duration = Duration::from_millis(100);
const COOL_AFTER_ROUNDS: u32 = 64;

/// The queues of one node.
pub struct HotKeys<H: Host> {
    queues: Mutex<HashMap<Key, mpsc::UnboundedSender<Waiting<H>>>>,
    /// How many there are. As a rule there is none, and a request then takes no lock.
    count: AtomicUsize,
}

/// A request in a queue.
struct Waiting<H: Host> {
    session: Session,
    turn: oneshot::Sender<(Transaction<H>, Turn<H>)>,
}

/// The duty to give a round's transaction back. A request that fails drops both instead, and then runs alone.
pub struct Turn<H: Host>(oneshot::Sender<(Transaction<H>, oneshot::Sender<RoundEnd>)>);

/// What a round has come to, for the requests in it.
#[derive(Clone, Debug, PartialEq)]
pub enum RoundEnd {
    /// Their writes have committed, and their results stand.
    Committed(Session),
    /// Nothing has committed, and another round may well succeed.
    Again,
    /// Nothing has committed. Only a try of its own can show whether a request was the cause.
    Alone,
    /// Their writes may have committed, all or none.
    Unknown,
}

impl<H: Host> Default for HotKeys<H> {
    fn default() -> Self {
        Self { queues: Mutex::default(), count: AtomicUsize::new(0) }
    }
}

impl<H: Host> HotKeys<H> {
    /// Whether no key is hot.
    pub fn is_empty(&self) -> bool {
        self.count.load(Relaxed) == 0
    }

    /// Whether a key has a queue.
    pub fn is_hot(&self, key: &Key) -> bool {
        self.queues.lock().contains_key(key)
    }

    /// Makes a key hot, unless it is or too many are. The caller must spawn the future, which works the queue.
    pub fn heat(self: &Arc<Self>, host: &H, key: &Key) -> Option<impl Future<Output = ()> + use<H>> {
        let mut queues = self.queues.lock();
        if queues.len() >= MOST_HOT_KEYS || queues.contains_key(key) {
            return None;
        }
        let (sender, mut queue) = mpsc::unbounded();
        queues.insert(key.clone(), sender);
        self.count.store(queues.len(), Relaxed);
        let (this, host, key) = (self.clone(), host.clone(), key.clone());
        Some(async move {
            // After an error the requests run alone, and each meets it or not by itself.
            let _ = work(&host, &key, &mut queue).await;
            let mut queues = this.queues.lock();
            queues.remove(&key);
            this.count.store(queues.len(), Relaxed);
        })
    }

    /// Waits for the transaction of the key's next round. None if the request must run alone.
    pub async fn await_turn(&self, key: &Key, session: Session) -> Option<(Transaction<H>, Turn<H>)> {
        let (turn, given) = oneshot::channel();
        self.queues.lock().get(key)?.unbounded_send(Waiting { session, turn }).ok()?;
        given.await.ok()
    }
}

impl<H: Host> Turn<H> {
    /// Passes the transaction on, and waits for the end of the round. If this future is dropped before the commit has
    /// begun, the round does not commit.
    pub async fn finish(self, transaction: Transaction<H>) -> RoundEnd {
        let (sender, end) = oneshot::channel();
        // A listing is not checked at the commit, and a large request would slow the rest.
        let is_unfit =
            transaction.has_listed || transaction.read_bytes + transaction.written_bytes > LARGE_BYTES;
        if is_unfit || self.0.send((transaction, sender)).is_err() {
            return RoundEnd::Alone;
        }
        end.await.unwrap_or(RoundEnd::Unknown)
    }
}

/// Runs rounds until the key has cooled.
async fn work<H: Host>(
    host: &H,
    key: &Key,
    queue: &mut mpsc::UnboundedReceiver<Waiting<H>>,
) -> Result<(), Error> {
    let (mut requests, mut lone_rounds) = (Vec::new(), 0);
    while lone_rounds < COOL_AFTER_ROUNDS {
        if requests.is_empty() {
            let Some(first) = within(host, COOL_AFTER, queue.next()).await.flatten() else { break };
            requests.push(first);
        }
        let mut reserved = Reserved::await_turn(host, key).await?;
        let room = MOST_IN_A_ROUND - requests.len();
        requests.extend(std::iter::from_fn(|| queue.try_recv().ok()).take(room));
        lone_rounds = if requests.len() == 1 { lone_rounds + 1 } else { 0 };

        let mut transaction = begin_round(host, reserved.age, &requests).await?;
        transaction.get(key).await?;
        if transaction.read_bytes > LARGE_BYTES {
            break;
        }
        reserved.has_ended = run_round(host, transaction, &mut requests).await;
    }
    Ok(())
}

async fn begin_round<H: Host>(host: &H, age: Age, requests: &[Waiting<H>]) -> Result<Transaction<H>, Error> {
    let mut session = Session::default();
    for request in requests {
        if !session.is_new() && !request.session.is_new() && request.session.cluster != session.cluster {
            return Err(Error::BadSession);
        }
        session.merge(&request.session);
    }
    let attempt = Attempt { number: 0, first_began_unix_micros: age.0 };
    let options = Options { freshness: Freshness::Fresh, session, read_only: false, attempt };
    Transaction::begin_as(host.clone(), options, true).await
}

/// Leaves in `requests` those that had no turn, and says whether it has committed a write.
async fn run_round<H: Host>(
    host: &H,
    mut transaction: Transaction<H>,
    requests: &mut Vec<Waiting<H>>,
) -> bool {
    let (mut served, mut left) = (Vec::with_capacity(requests.len()), std::mem::take(requests).into_iter());
    let (end, has_written) = loop {
        let Some(request) = left.next() else {
            // Nothing may begin to commit for a client that has gone.
            break match served.iter().any(oneshot::Sender::is_canceled) {
                true => (RoundEnd::Again, false),
                false => commit(transaction).await,
            };
        };
        let (sender, mut given_back) = oneshot::channel();
        if let Err((unused, _)) = request.turn.send((transaction, Turn(sender))) {
            transaction = unused;
        } else if let Some((used, end)) = take_back(host, &mut given_back).await {
            transaction = used;
            served.push(end);
        } else {
            break (RoundEnd::Again, false);
        }
    };
    requests.extend(left);
    served.into_iter().for_each(|request| drop(request.send(end.clone())));
    has_written
}

/// A transaction that comes back just as the time is up is still taken. Any later one is refused, so its request knows
/// that it was left behind.
async fn take_back<H: Host, T>(host: &H, given_back: &mut oneshot::Receiver<T>) -> Option<T> {
    match within(host, LONGEST_TURN, &mut *given_back).await {
        Some(given) => given.ok(),
        None => {
            given_back.close();
            given_back.try_recv().ok().flatten()
        }
    }
}

async fn commit<H: Host>(mut transaction: Transaction<H>) -> (RoundEnd, bool) {
    match transaction.commit(None).await {
        Ok(version) => (RoundEnd::Committed(transaction.session()), version.is_some()),
        Err(Error::Unknown) => (RoundEnd::Unknown, false),
        Err(Error::Conflict | Error::ViewChanged) => (RoundEnd::Again, false),
        Err(_) => (RoundEnd::Alone, false),
    }
}

/// None if the time is up first.
async fn within<H: Host, T>(host: &H, span: Duration, work: impl Future<Output = T>) -> Option<T> {
    match select(pin!(work), pin!(host.sleep(span))).await {
        Either::Left((done, _)) => Some(done),
        Either::Right(_) => None,
    }
}

/// A reservation of a key at its home, by which the rounds of different nodes take turns.
struct Reserved<H: Host> {
    reader: SnapshotReader<H>,
    home: NodeId,
    key: Key,
    age: Age,
    /// A commit of this age has ended it.
    has_ended: bool,
}

impl<H: Host> Reserved<H> {
    async fn await_turn(host: &H, key: &Key) -> Result<Self, Error> {
        let reader = SnapshotReader::begin(host.clone(), Freshness::Fresh, &Session::default()).await?;
        let (partition, age) = (key.partition(), Age(host.unix_micros().max(1)));
        let home = reader.epoch_reader.view.replicas(partition).in_sync.first();
        let home = home.ok_or(Error::PartitionUnavailable(partition.0))?;
        let reserved = Self { reader, home, key: key.clone(), age, has_ended: false };
        let query = Query::Keys {
            keys: vec![key.clone()],
            reservation: Some(Reservation { age, span: LONGEST_TURN }),
        };
        // The answer is of no use, since a transaction must read from its own node's source.
        keys_answer(reserved.reader.ask(home, query).await).map(|_| reserved)
    }
}

impl<H: Host> Drop for Reserved<H> {
    fn drop(&mut self) {
        if !self.has_ended {
            drop(self.reader.submit(Task::Release {
                source: self.home,
                age: self.age,
                keys: vec![self.key.clone()],
            }));
        }
    }
}
