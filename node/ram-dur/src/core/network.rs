//! Raft's messages, at both ends.

use std::io;
use std::ops::Bound;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fjall::{Keyspace, Readable};
use gmu_engine::Error;
use gmu_engine::message::Traffic;
use gmu_host::Handle;
use gmu_intent::ClusterVersion;
use gmu_runtime::clock;
use openraft::alias::SnapshotOf;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};

use super::Core;
use super::disk::blocking;
use super::machine::{Image, KEYSPACE_PREFIX};
use super::types::{LogId, StoredEntry, Types, Vote, ordinal_of};
use crate::calls::{Call, Peers};
use crate::outside::bound;
use crate::service::encode;

/// A link that has died fails sooner, by its pings.
const ANSWER_WITHIN: Duration = Duration::from_secs(30);
const PIECE_BYTES: usize = bound(1 << 20);
/// How long after a copy its receiver may need the log from that moment on.
const CATCH_UP_WITHIN: Duration = Duration::from_millis(bound(30_000) as u64);

#[derive(Serialize, Deserialize)]
pub enum RaftCall {
    Append {
        vote: Vote,
        previous: Option<LogId>,
        committed: Option<LogId>,
        entries: Vec<StoredEntry>,
    },
    Vote(VoteRequest<Types>),
    PreVote(VoteRequest<Types>),
    TakeOver(TransferLeaderRequest<Types>),
    /// The next entries of a copy of the data.
    Piece {
        copy: u64,
        is_first: bool,
        entries: Vec<(Bytes, Bytes)>,
    },
    Install {
        copy: u64,
        vote: Vote,
    },
}

impl RaftCall {
    pub fn traffic(&self) -> Traffic {
        match self {
            Self::Append { entries, .. } if !entries.is_empty() => Traffic::Commit,
            Self::Piece { .. } | Self::Install { .. } => Traffic::Transfer,
            _ => Traffic::Control,
        }
    }
}

/// The copies of the data that are on their way.
#[derive(Default)]
pub struct Transfers {
    sent_at: Mutex<Option<Instant>>,
    arriving: Mutex<Option<(u64, Keyspace)>>,
}

impl Transfers {
    pub fn needs_log(&self) -> bool {
        self.sent_at.lock().is_some_and(|at| at.elapsed() < CATCH_UP_WITHIN)
    }
}

#[derive(Clone)]
pub struct Network {
    pub handle: Handle,
    pub peers: Arc<Peers>,
    pub transfers: Arc<Transfers>,
}

/// The way to one core.
pub struct RaftConnection(Network, u64);

impl RaftNetworkFactory<Types> for Network {
    type Network = RaftConnection;

    async fn new_client(&mut self, to: u64, _: &EmptyNode) -> RaftConnection {
        RaftConnection(self.clone(), to)
    }
}

impl RaftConnection {
    async fn call<R: DeserializeOwned>(&self, call: RaftCall) -> Result<R, Unreachable<Types>> {
        let (Network { handle, peers, .. }, to) = (&self.0, self.1);
        let ask = async {
            let address = handle.address_of(ordinal_of(to)).ok_or(Error::NotServing)?;
            timeout(ANSWER_WITHIN, peers.call(&address, &Call::Raft(to, call)))
                .await
                .unwrap_or(Err(Error::Timeout))
        };
        ask.await.map_err(|error| Unreachable::from_string(error.code()))
    }

    async fn copy(&self, vote: Vote, image: Image) -> Result<SnapshotResponse<Types>, Unreachable<Types>> {
        let (copy, mut after) = (clock::random_id(), None);
        loop {
            let (image, start) = (image.clone(), after.clone());
            let entries =
                blocking(move || piece(&image, start)).await.map_err(|error| Unreachable::new(&error))?;
            let Some((last, _)) = entries.last() else {
                return self.call(RaftCall::Install { copy, vote }).await;
            };
            let is_first = after.replace(last.clone()).is_none();
            self.call::<()>(RaftCall::Piece { copy, is_first, entries }).await?;
            *self.0.transfers.sent_at.lock() = Some(Instant::now());
        }
    }
}

fn piece(Image { entries, moment }: &Image, after: Option<Bytes>) -> io::Result<Vec<(Bytes, Bytes)>> {
    let (mut piece, mut bytes) = (Vec::new(), 0);
    for entry in moment.range(entries, (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded)) {
        let (key, value) = entry.into_inner().map_err(io::Error::other)?;
        bytes += key.len() + value.len();
        piece.push((Bytes::copy_from_slice(&key), Bytes::copy_from_slice(&value)));
        if bytes >= PIECE_BYTES {
            break;
        }
    }
    Ok(piece)
}

impl RaftNetworkV2<Types> for RaftConnection {
    type SnapshotData = Image;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let AppendEntriesRequest { vote, prev_log_id: previous, leader_commit: committed, entries } = request;
        let entries = entries.into_iter().map(Into::into).collect();
        Ok(self.call(RaftCall::Append { vote, previous, committed, entries }).await?)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.call(RaftCall::Vote(request)).await?)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.call(RaftCall::PreVote(request)).await?)
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        Ok(self.call(RaftCall::TakeOver(request)).await?)
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: SnapshotOf<Types, Image>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            biased;
            copied = self.copy(vote, snapshot.snapshot) => Ok(copied?),
            closed = pin!(cancel) => Err(closed.into()),
        }
    }
}

impl Core {
    pub async fn on_raft(&self, to: u64, call: RaftCall, version: ClusterVersion) -> Bytes {
        fn reply<R: Serialize, E>(version: ClusterVersion, result: Result<R, E>) -> Bytes {
            encode(version, result.map_err(|_| Error::NotServing))
        }
        match call {
            _ if to != self.id => encode::<()>(version, Err(Error::NotServing)),
            RaftCall::Append { vote, previous: prev_log_id, committed: leader_commit, entries } => {
                let entries = entries.into_iter().map(Into::into).collect();
                reply(
                    version,
                    self.raft
                        .append_entries(AppendEntriesRequest { vote, prev_log_id, leader_commit, entries })
                        .await,
                )
            }
            RaftCall::Vote(request) => reply(version, self.raft.vote(request).await),
            RaftCall::PreVote(request) => reply(version, self.raft.pre_vote(request).await),
            RaftCall::TakeOver(request) => reply(version, self.raft.handle_transfer_leader(request).await),
            RaftCall::Piece { copy, is_first, entries } => {
                reply(version, self.take_piece(copy, is_first, entries).await)
            }
            RaftCall::Install { copy, vote } => reply(version, self.install(copy, vote).await),
        }
    }

    /// A new copy replaces one that was left unfinished.
    async fn take_piece(&self, copy: u64, is_first: bool, entries: Vec<(Bytes, Bytes)>) -> io::Result<()> {
        let (disk, transfers) = (self.disk.clone(), self.transfers.clone());
        blocking(move || {
            let mut arriving = transfers.arriving.lock();
            if is_first {
                let fresh = disk.keyspace(&format!("{KEYSPACE_PREFIX}{copy}"))?;
                let abandoned = arriving.replace((copy, fresh)).map(|(_, keyspace)| keyspace);
                abandoned.map_or(Ok(()), |it| disk.delete_keyspace(it))?;
            }
            let (_, keyspace) =
                arriving.as_ref().filter(|(id, _)| *id == copy).ok_or(io::ErrorKind::NotFound)?;
            let mut batch = disk.database.batch();
            entries.iter().for_each(|(key, value)| batch.insert(keyspace, &key[..], &value[..]));
            batch.commit().map_err(io::Error::other)
        })
        .await
    }

    async fn install(&self, copy: u64, vote: Vote) -> io::Result<SnapshotResponse<Types>> {
        let arrived = self.transfers.arriving.lock().take_if(|(id, _)| *id == copy);
        let (_, entries) = arrived.ok_or(io::ErrorKind::NotFound)?;
        let snapshot = Image::of(entries.clone(), &self.disk)?;
        let response = self.raft.install_full_snapshot(vote, snapshot).await.map_err(io::Error::other)?;
        // Raft answers once it has installed the copy, or has found that it does not need it.
        if entries.name() != self.applied.data().entries.name() {
            let disk = self.disk.clone();
            blocking(move || disk.delete_keyspace(entries)).await?;
        }
        Ok(response)
    }
}
