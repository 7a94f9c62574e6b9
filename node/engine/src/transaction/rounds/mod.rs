//! Lets one-shot requests share a transaction.
//!
//! Fifty clients that each increment a key in a transaction of their own make one commit and forty-nine aborts. And
//! fifty that write different keys make fifty commits, where a few would do. So such requests wait in a queue, which
//! works in *rounds*. A key on which a request has met a conflict is *hot*, and has a queue of its own. Small writes of
//! other keys share one queue. It groups them by their replicas, so none needs a node that it would not need alone.
//!
//! **The rule:** a round is one `fresh` transaction, which begins after all its requests have arrived. They use it one
//! after another, and none has an outcome before it has committed. That is as if each had committed alone, in turn.
//!
//! Say clients of nodes A and B increment `x`, which is 10. A is the key's *home*: its first replica in sync.
//!
//! 1. B's queue sends its two requests to A, as one *bundle* with an id.
//! 2. A's queue runs its own request and then the bundle, in one transaction. They write 11, 12 and 13.
//! 3. The transaction commits 13, along with the bundle's receipt, which holds the results 12 and 13.
//! 4. A answers B. If no answer comes, B reads the receipt instead.
//!
//! None of this is needed for a right answer. Whenever a round cannot help, a request is told to run alone.

mod bundle;
mod entry;
mod round;
mod work;
mod worker;

use foldhash::HashMap;
use futures::channel::mpsc;
use parking_lot::Mutex;
use smallvec::smallvec;

use self::bundle::Names;
pub use self::bundle::serve_bundle;
use self::entry::Entry;
use self::work::Answer;
pub use self::work::{Commands, RoundHost, Work};
use self::worker::Queue;
pub use self::worker::Worker;
use super::{Executed, Use};
use crate::key::Key;
use crate::sets::NodeSet;
use crate::time::Time;
use crate::{Error, Session};

const MOST_QUEUES: usize = 2048;

/// The queues of one node.
pub struct Rounds {
    queues: Mutex<HashMap<Queue, mpsc::UnboundedSender<Entry>>>,
    names: Names,
}

/// A one-shot request that may join a round.
pub struct Candidate {
    /// Its first key.
    pub key: Key,
    /// It tries each kind of queue at most once.
    may_join_hot: bool,
    may_join_others: bool,
    start_by: Time,
    answer_by: Time,
}

/// The result of a request whose round has committed.
pub enum RoundResult {
    /// For a conditional.
    Executed(Executed),
    /// For commands: the reply to each.
    Replies(Vec<bytes::Bytes>),
}

impl Rounds {
    /// `name` must differ from that of any other process.
    pub fn new(name: u64) -> Self {
        Self { queues: Mutex::default(), names: Names::new(name) }
    }

    /// Whether a key has a queue of its own.
    fn is_hot(&self, key: &Key) -> bool {
        self.queues.lock().contains_key(&Queue::Hot(key.clone()))
    }

    /// Gives a queue's sending end to `send`, and first starts the queue if need be. None if there are too many.
    fn with_queue<H: RoundHost, T>(
        host: &H,
        queue: Queue,
        send: impl FnOnce(&mpsc::UnboundedSender<Entry>) -> T,
    ) -> Option<T> {
        let mut queues = host.rounds().queues.lock();
        if let Some(sender) = queues.get(&queue) {
            return Some(send(sender));
        } else if queues.len() >= MOST_QUEUES {
            return None;
        }
        let (sender, entries) = mpsc::unbounded();
        host.spawn(Worker { queue: queue.clone(), entries });
        Some(send(queues.entry(queue).or_insert(sender)))
    }
}

/// Makes a key hot, for a request that has met a conflict.
pub fn heat<H: RoundHost>(host: &H, key: &Key) {
    if host.home(key).is_some() {
        Rounds::with_queue(host, Queue::Hot(key.clone()), |_| ());
    }
}

impl Candidate {
    /// A *simple* request is small and needs no other key. If it is still waiting in its queue at `start_by`, it leaves
    /// the queue. By `answer_by` it has an answer, if only that its outcome is unknown.
    pub fn new(key: Key, is_simple: bool, start_by: Time, answer_by: Time) -> Self {
        Self { key, may_join_hot: true, may_join_others: is_simple, start_by, answer_by }
    }

    /// Runs the request in a round. None if nothing has committed, and it must run alone.
    ///
    /// The only error is [`Error::Unknown`]. If the future is dropped before the round's commit has begun, the request
    /// does not commit, unless it is on its way to its home by then.
    pub async fn share<H: RoundHost>(
        &mut self,
        host: &H,
        work: impl FnOnce() -> Work,
        session: &mut Session,
    ) -> Result<Option<RoundResult>, Error> {
        let Some((queue, replicas)) = self.queue(host, session) else { return Ok(None) };
        let (mut entry, ticket) = Entry::new(smallvec![Some(work())], session.clone(), None);
        entry.replicas = replicas;
        Rounds::with_queue(host, queue, |sender| drop(sender.unbounded_send(entry)));
        let Some(mut served) = ticket.wait(host, self.start_by, self.answer_by).await? else {
            return Ok(None);
        };
        session.merge(&served.session);
        Ok(match served.answers.pop() {
            Some(Answer::Executed(executed)) => {
                Some(RoundResult::Executed(executed.committed_as(served.version)))
            }
            Some(Answer::Replies(replies)) => Some(RoundResult::Replies(replies)),
            Some(Answer::Alone | Answer::Later) | None => None,
        })
    }

    /// A traced request keeps a transaction of its own, so that its spans are whole.
    fn queue<H: RoundHost>(&mut self, host: &H, session: &Session) -> Option<(Queue, NodeSet)> {
        let is_hot = self.may_join_hot && host.rounds().is_hot(&self.key);
        let is_simple = std::mem::take(&mut self.may_join_others);
        self.may_join_hot &= !is_hot;
        if is_hot {
            host.note_use(Use::Contention, std::slice::from_ref(&self.key));
        }
        if !is_hot && !is_simple || host.trace().is_some() {
            return None;
        }
        let reader = host.reader().filter(|reader| !reader.is_sealed())?;
        let view = reader.view();
        // Any other session is wrong, or has to wait, and must not do that to a whole round.
        let fits = session.is_new() || session.cluster == view.cluster && session.epoch <= view.epoch;
        let queue = if is_hot { Queue::Hot(self.key.clone()) } else { Queue::Others };
        fits.then(|| (queue, view.holders(self.key.partition())))
    }
}
