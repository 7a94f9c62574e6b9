//! What members ask of each other, and the asking end. Each call gets one answer, in postcard's encoding.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use gmu_engine::dur::{Delivery, Update, Verdict};
use gmu_engine::message::{Age, Direction, Inquiry, Reservation, Traffic};
use gmu_engine::node::ClusterId;
use gmu_engine::{Error, Key, Range};
use gmu_host::{Handle, Metrics};
use gmu_intent::{ClusterVersion, Summary, since_2};
use gmu_proto::peer::Question;
use gmu_storage::Label;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use crate::core::RaftCall;
use crate::outside::Channels;
use crate::version::KnownVersion;

#[derive(Serialize, Deserialize)]
pub enum Call {
    /// Gets a `Fetched` for each key.
    Fetch { keys: Vec<Key>, at: u64 },
    /// Gets a `Page`.
    Page { range: Box<Range>, with_bytes: bool, at: u64 },
    /// Gets the [`News`] after a count.
    Follow(Option<u64>),
    /// Gets a [`Ruling`]. A core passes a vnode's request on to the leader.
    Lead { request: Lead, may_pass_on: bool },
    /// Gets an [`Identity`]. The leader tells the view meanwhile.
    Identify(Option<Summary>),
    /// For the core with this id.
    Raft(u64, RaftCall),
    /// Gets an `Excerpt` of the change feed, up to the cluster's count. Since version 2.
    Changes { inquiry: Box<Inquiry>, current: u64 },
}

/// What only the leader can answer.
#[derive(Clone, Serialize, Deserialize)]
pub enum Lead {
    Current,
    Commit(Arc<Update>),
    Reserve(Reservation, Vec<Key>),
    Release(Age),
    /// A vnode's heartbeat. Those that began first own keys.
    Attend {
        address: SocketAddr,
        began_unix_micros: u64,
    },
    /// Requests on a hot key. Since version 2, like its ruling.
    Bundle(Bytes),
}

#[derive(Serialize, Deserialize)]
pub enum Ruling {
    Count(u64),
    Verdict(Verdict),
    Roster(Box<Roster>),
    Served(Bytes),
}

#[derive(Serialize, Deserialize)]
pub struct Roster {
    pub cluster: ClusterId,
    /// The asker's address, as the others reach it.
    pub own: SocketAddr,
    pub owners: Vec<SocketAddr>,
    /// In JSON.
    pub intent: String,
    pub summary: Option<Summary>,
}

#[derive(Serialize, Deserialize)]
pub enum News {
    Deliveries(Vec<Arc<Delivery>>),
    /// The deliveries up to this count are gone.
    Gap(u64),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Identity {
    pub cluster_name: String,
    /// In Raft.
    pub id: u64,
    /// Of its intent.
    pub revision: u64,
    pub is_blank: bool,
    pub is_ready: bool,
    /// Its disk has room for deletes only.
    pub is_full: bool,
    /// The term and index of the last entry in its log.
    #[serde(default, skip_serializing_if = "since_2::is_omitted", deserialize_with = "since_2::read")]
    pub log_end: Option<(u64, u64)>,
}

impl Call {
    /// Whether only a core makes it.
    pub fn is_from_core(&self) -> bool {
        matches!(self, Self::Identify(_) | Self::Raft(..) | Self::Lead { may_pass_on: false, .. })
    }

    /// Whether it may reach a member of an earlier release: a vnode, or a core of a cluster that has replaced this one.
    fn stays_in_first_version(&self) -> bool {
        matches!(self, Self::Fetch { .. } | Self::Lead { request: Lead::Attend { .. }, .. })
    }

    pub fn traffic(&self) -> Traffic {
        match self {
            Self::Fetch { .. } | Self::Page { .. } | Self::Changes { .. } => Traffic::Read,
            Self::Follow(_) => Traffic::Invalidation,
            Self::Lead { request: Lead::Current | Lead::Attend { .. }, .. } | Self::Identify(_) => {
                Traffic::Control
            }
            Self::Lead { .. } => Traffic::Commit,
            Self::Raft(_, call) => call.traffic(),
        }
    }
}

impl Ruling {
    pub fn count(self) -> Result<u64, Error> {
        if let Self::Count(count) = self { Ok(count) } else { Err(Error::NotServing) }
    }

    pub fn verdict(self) -> Result<Verdict, Error> {
        if let Self::Verdict(verdict) = self { Ok(verdict) } else { Err(Error::Unknown) }
    }
}

pub struct Peers {
    pub cluster: OnceLock<ClusterId>,
    pub version: KnownVersion,
    pub channels: Channels,
    metrics: Arc<Metrics>,
    added_round_trip: Option<Duration>,
    /// Empty on a vnode.
    listed_address: String,
}

impl Peers {
    pub fn new(handle: &Handle, added_round_trip: Option<Duration>, label: Option<Arc<Label>>) -> Self {
        Self {
            cluster: OnceLock::new(),
            version: KnownVersion::new(label),
            channels: Channels::of(handle),
            metrics: handle.services().metrics.clone(),
            added_round_trip,
            listed_address: handle
                .with_intent(|it| {
                    Some(it.members.iter().find(|it| it.name == handle.services().name)?.address.clone())
                })
                .unwrap_or_default(),
        }
    }

    /// Fails with `NotServing` if the call did not arrive, and with `Unknown` if it may have.
    pub async fn call<R: DeserializeOwned>(&self, address: &str, call: &Call) -> Result<R, Error> {
        self.exchange(address, call).await.map(|(answer, _)| answer)
    }

    /// The same, with the highest version that the callee supports.
    pub async fn exchange<R: DeserializeOwned>(
        &self,
        address: &str,
        call: &Call,
    ) -> Result<(R, ClusterVersion), Error> {
        let traffic = call.traffic();
        let connection = self.channels.connect(address, traffic == Traffic::Control).await?;
        if let Some(round_trip) = self.added_round_trip {
            sleep(round_trip).await;
        }
        // A vnode must hear if the cluster has been replaced.
        let is_open = matches!(call, Call::Lead { request: Lead::Attend { .. }, .. });
        let cluster_id = self.cluster.get().filter(|_| !is_open).map(|cluster| cluster.0);
        let version = if call.stays_in_first_version() { ClusterVersion::FIRST } else { self.version.get() };
        let call = version.speak(|| postcard::to_stdvec(call)).expect("a call has no unsized part");
        self.metrics.byte_counter(Direction::Sent)(traffic, call.len());
        let newest_version = ClusterVersion::NEWEST.0;
        let question = Question {
            wire_version: version.0,
            newest_version,
            cluster_id,
            call: call.into(),
            listed_address: self.listed_address.clone(),
        };
        let reply = connection.ask(question).await?;
        self.metrics.byte_counter(Direction::Received)(traffic, reply.result.len());
        let [version, newest] = [reply.wire_version, reply.newest_version].map(ClusterVersion::announced);
        self.version.note_reply(version);
        let answer = version.speak(|| postcard::from_bytes(&reply.result)).unwrap_or(Err(Error::Unknown))?;
        Ok((answer, newest))
    }

    pub fn hang_up(&self, address: &str) {
        self.channels.forget_all(address);
    }
}
