//! Takes a queue's requests to their key's home, and finds out what became of them.
//!
//! **The rule:** the round that runs a bundle writes its receipt, and the sender runs none of the requests again before
//! it knows that there will never be one. It knows that if it finds none in a later epoch, since a bundle commits only
//! in its own. Within the epoch it writes a receipt itself, which stops the bundle.

use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::entry::{Entry, Served, within};
use super::round::Conclusion;
use super::work::{Answer, Work};
use super::worker::Queue;
use super::{RoundHost, Rounds};
use crate::clock::Freshness;
use crate::ids::{Epoch, NodeId};
use crate::io::Response;
use crate::key::Key;
use crate::limits::OUTCOME_TIMEOUT;
use crate::message::{self, Query};
use crate::receipt::{Receipt, TransactionId};
use crate::transaction::look_up::read_or_fence;
use crate::transaction::snapshot_reader::SnapshotReader;
use crate::version::Stored;
use crate::{Error, Session};

/// How long a sender waits for the home before it turns to the receipt. No commit of a bundle begins after that.
pub(super) const PATIENCE: Duration = Duration::from_millis(500);
/// The wait between two tries to read or write a receipt.
const PAUSE: Duration = Duration::from_millis(20);

#[derive(Serialize, Deserialize)]
struct Bundle<W> {
    key: Key,
    id: TransactionId,
    epoch: Epoch,
    session: Session,
    works: Vec<W>,
}

/// The names of a node's bundles. Each is used again once its outcome is known, so few receipts are ever stored.
pub(super) struct Names {
    process: u64,
    /// Those that are free, and the last sequence.
    state: Mutex<(Vec<u64>, u64)>,
}

impl Names {
    pub fn new(process: u64) -> Self {
        Self { process, state: Mutex::default() }
    }

    fn take(&self, near: &Key) -> (u64, TransactionId) {
        let (free, sequence) = &mut *self.state.lock();
        *sequence += 1;
        let number = free.pop().unwrap_or(*sequence);
        let name = [self.process, number].map(u64::to_be_bytes);
        (number, TransactionId::new(name.as_flattened(), *sequence, Some(near)).expect("the name is short"))
    }

    fn give_back(&self, number: u64) {
        self.state.lock().0.push(number);
    }
}

pub(super) async fn send<H: RoundHost>(
    host: &H,
    key: &Key,
    home: NodeId,
    mut entries: Vec<Entry>,
) -> Conclusion {
    let mut session = Session::default();
    entries.iter().for_each(|entry| session.merge(&entry.session));
    let Ok(reader) = SnapshotReader::begin(host.clone(), Freshness::Fresh, &session).await else {
        return Conclusion::Failed;
    };
    // A bundle that took this node for the home is not passed on.
    entries.retain(|entry| entry.bundle.is_none() && entry.is_wanted() && entry.claim());
    let ((name, id), epoch) = (host.rounds().names.take(key), reader.epoch_reader.epoch());
    let works = entries.iter().flat_map(|entry| entry.works.iter().flatten()).collect();
    let bundle = Bundle::<&Work> { key: key.clone(), id, epoch, session, works };
    let reply = reader.ask(home, Query::Bundle(encode(&bundle)));
    let (id, answer) = (bundle.id, within(host, PATIENCE, reply).await);
    let served = match answer {
        Some(Response::Read(message::Answer::Bundle(served))) => postcard::from_bytes(&served).ok(),
        _ => None,
    };
    let served = match served {
        Some(served) => Some(served),
        None => match recover(host, &id, epoch).await {
            Ok(served) => served,
            Err(_) => return Conclusion::Failed,
        },
    };
    host.rounds().names.give_back(name);
    let Some(Served { answers, version, session, is_shared }) = served else {
        entries.iter().for_each(Entry::unclaim);
        return Conclusion::Failed;
    };
    let mut left = Vec::new();
    for (entry, answer) in entries.into_iter().zip(answers) {
        if let Answer::Later = answer {
            entry.unclaim();
            left.push(entry);
        } else {
            entry.serve(Served { answers: [answer].into(), version, session: session.clone(), is_shared });
        }
    }
    Conclusion::Committed { is_shared, left }
}

/// Reads a bundle's receipt. None if the bundle has not committed, and now never will.
async fn recover<H: RoundHost>(host: &H, id: &TransactionId, epoch: Epoch) -> Result<Option<Served>, Error> {
    let (give_up_at, mut session) = (host.now() + OUTCOME_TIMEOUT, Session::default());
    loop {
        match read_or_fence(host, id, Some(epoch), &mut session).await {
            Ok(stored) => {
                let found = stored.and_then(|stored| Some((answers_in(&stored, id)?, stored.version)));
                // As for any commit that a barrier has settled: the copies that are left may be too few to promise it.
                if found.is_some() && host.reader().is_some_and(|it| it.view.is_thin(id.key.partition())) {
                    return Err(Error::Unknown);
                }
                return Ok(found.map(|(answers, version)| Served {
                    answers,
                    version,
                    session,
                    is_shared: true,
                }));
            }
            Err(error) if host.now() >= give_up_at => return Err(error),
            Err(_) => host.sleep(PAUSE).await,
        }
    }
}

/// None unless this is the receipt of that very bundle.
pub(super) fn answers_in(stored: &Stored, id: &TransactionId) -> Option<SmallVec<[Answer; 1]>> {
    let bytes = Some(&stored.value.bytes).filter(|bytes| Receipt::sequence_of(bytes) == id.sequence)?;
    let (_, Receipt::Bundle(answers)) = postcard::from_bytes::<(u64, Receipt)>(bytes).ok()? else {
        return None;
    };
    postcard::from_bytes(&answers).ok()
}

/// Runs a bundle that another node has sent, and gives the answer for that node. After an error only its receipt
/// can tell, since another copy of it may have committed.
pub async fn serve_bundle<H: RoundHost>(host: &H, bundle: &[u8]) -> Result<Bytes, Error> {
    let Bundle::<Work> { key, id, epoch, session, works } =
        postcard::from_bytes(bundle).map_err(|_| Error::Unknown)?;
    let (entry, ticket) = Entry::new(works.into_iter().map(Some).collect(), session, Some((id, epoch)));
    Rounds::with_queue(host, Queue::Hot(key), |sender| drop(sender.unbounded_send(entry)));
    let served = ticket.wait(host, host.now() + PATIENCE, host.now() + PATIENCE).await?;
    served.map(|served| encode(&served)).ok_or(Error::Conflict)
}

fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_stdvec(value).expect("a bundle and its answers have no unsized part").into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::VersionId;
    use crate::transaction::{Commands, Condition, Conditional, Executed, Operation, Test};

    /// Nodes of different releases exchange these bytes, and receipts keep them on disk.
    #[test]
    fn bundles_and_their_answers_have_the_bytes_of_version_2() {
        let (key, versions) = (Key::new(b"k").unwrap(), vec![VersionId(1)]);
        let id = TransactionId::new(b"id", 2, Some(&key)).unwrap();
        let tests = [
            Test::Exists,
            Test::Absent,
            Test::VersionIn(versions.clone()),
            Test::VersionNotIn(versions),
            Test::Value("t".into()),
        ];
        let conditional = Conditional {
            conditions: tests.map(|test| Condition { key: key.clone(), test }).into(),
            then: vec![Operation::Get(key.clone()), Operation::Put(key.clone(), "v".into())],
            otherwise: vec![Operation::Delete(key.clone())],
        };
        let commands = Commands {
            words: vec![vec!["incr".into(), "k".into()]],
            reads: vec![key.clone()],
            settings: [1, 0, 2, 1, 4, 0],
        };
        let works = vec![Work::Conditional(conditional, Some(id.clone())), Work::Commands(commands)];
        let bundle = Bundle { key, id, epoch: Epoch(3), session: Session::default(), works };
        let reads = vec![None, Some(Stored { value: "r".into(), version: VersionId(4) })];
        let executed = Executed { succeeded: true, reads, version: Some(VersionId(5)), replayed: false };
        let receipts = [executed.receipt(), Receipt::Bundle("b".into())];
        let answers =
            [Answer::Executed(executed), Answer::Replies(vec![":1".into()]), Answer::Alone, Answer::Later];
        let (answers, session) = (answers.into_iter().collect(), Session::default());
        let served = Served { answers, version: VersionId(6), session, is_shared: true };
        let parts = [encode(&bundle), encode(&served), encode(&receipts), encode(&Query::Bundle("q".into()))];
        let lines =
            parts.map(|bytes| String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}"))) + "\n");
        assert_eq!(lines.concat(), include_str!("version-2.txt"));
    }
}
