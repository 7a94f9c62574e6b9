//! What a round runs, and what it needs from its node for that.
//!
//! These types travel in bundles and receipts, so they are part of the wire's and the disk's formats since version 2.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Rounds, Worker};
use crate::key::Key;
use crate::reader::Home;
use crate::receipt::TransactionId;
use crate::transaction::{Conditional, Executed, Host, Transaction};
use crate::version::Stored;

/// A one-shot request, in a form that any node can run.
#[derive(Clone, Serialize, Deserialize)]
pub enum Work {
    /// From gRPC or HTTP.
    Conditional(Conditional, Option<TransactionId>),
    /// From the Redis front end.
    Commands(Commands),
}

/// Commands that only their front end understands.
#[derive(Clone, Serialize, Deserialize)]
pub struct Commands {
    /// The words of each.
    pub words: Vec<Vec<Bytes>>,
    /// The keys that they are sure to read, which the round fetches beforehand.
    pub reads: Vec<Key>,
    /// What else they depend on, such as their client's role and database.
    pub settings: [u8; 6],
}

/// What a round that has committed did with one request.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Answer {
    /// A version of zero in it stands for the round's.
    Executed(Executed),
    Replies(Vec<Bytes>),
    /// It failed, or was slow or large, and wrote nothing.
    Alone,
    /// The round ended before its turn.
    Later,
}

/// A host on which requests can share transactions.
pub trait RoundHost: Host {
    /// Its queues.
    fn rounds(&self) -> &Rounds;

    /// Calls [`Worker::run`] on a task of its own.
    fn spawn(&self, worker: Worker);

    /// Where a hot key's rounds run. None if the cluster's version or state rules them out.
    fn home(&self, key: &Key) -> Option<Home>;

    /// Runs commands and does not commit. There are no replies if they must run alone.
    ///
    /// `scripts` has the stored scripts that the round's earlier commands have looked up.
    fn run_commands(
        &self,
        commands: &Commands,
        transaction: Transaction<Self>,
        scripts: &mut Vec<(Key, Stored)>,
    ) -> impl Future<Output = (Transaction<Self>, Option<Vec<Bytes>>)>;
}

impl Work {
    /// About how much it takes in a bundle.
    pub(super) fn bytes(&self) -> usize {
        match self {
            Self::Commands(commands) => commands.words.iter().flatten().map(Bytes::len).sum(),
            Self::Conditional(conditional, _) => conditional.bytes(),
        }
    }

    /// Adds the keys that it is sure to read.
    pub(super) fn list_reads(&self, keys: &mut Vec<Key>) {
        match self {
            Self::Commands(commands) => keys.extend_from_slice(&commands.reads),
            Self::Conditional(conditional, id) => {
                keys.extend(conditional.conditions.iter().map(|condition| condition.key.clone()));
                keys.extend(id.iter().map(|id| id.key.clone()));
            }
        }
    }
}
