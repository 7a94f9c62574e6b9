//! Raft's types, and their stored forms. Those are our own, so that no release of openraft can change them.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use gmu_engine::dur::{Update, Verdict};
use gmu_engine::node::ClusterId;
use openraft::alias::{EntryOf, LeaderIdOf, LogIdOf, VoteOf};
use openraft::{EmptyNode, EntryPayload};
use serde::{Deserialize, Serialize};

use super::machine::Machine;
use crate::outside::RaftRuntime;

openraft::declare_raft_types!(pub Types: D = Command, R = Vec<Verdict>, Node = EmptyNode, AsyncRuntime = RaftRuntime);

pub type Raft = openraft::Raft<Types, Machine>;
pub type Entry = EntryOf<Types>;
pub type LogId = LogIdOf<Types>;
pub type Membership = openraft::Membership<u64, EmptyNode>;
pub type Vote = VoteOf<Types>;

/// A core's id is drawn with its data folder, so one that lost its disk returns as a stranger.
pub fn id_of(ordinal: usize, random: u64) -> u64 {
    random << 8 | ordinal as u64
}

pub fn ordinal_of(id: u64) -> usize {
    usize::from(id as u8)
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    /// Names the cluster, unless it has a name.
    Found(ClusterId),
    Certify(Vec<Arc<Update>>),
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Found(_) => f.write_str("the cluster's id"),
            Self::Certify(updates) => write!(f, "{} updates", updates.len()),
        }
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct StoredId {
    term: u64,
    leader: u64,
    index: u64,
}

#[derive(Serialize, Deserialize)]
pub struct StoredVote {
    term: u64,
    candidate: u64,
    has_won: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct StoredMembers {
    /// Two sets during a change.
    voters: Vec<BTreeSet<u64>>,
    all: Vec<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct StoredEntry(StoredId, Payload);

#[derive(Serialize, Deserialize)]
enum Payload {
    Blank,
    Command(Command),
    Members(StoredMembers),
}

impl From<LogId> for StoredId {
    fn from(id: LogId) -> Self {
        Self { term: id.leader_id.term, leader: id.leader_id.node_id, index: id.index }
    }
}

impl From<StoredId> for LogId {
    fn from(StoredId { term, leader, index }: StoredId) -> Self {
        Self::new(LeaderIdOf::<Types> { term, node_id: leader }, index)
    }
}

impl From<&Vote> for StoredVote {
    fn from(vote: &Vote) -> Self {
        Self { term: vote.leader_id.term, candidate: vote.leader_id.node_id, has_won: vote.committed }
    }
}

impl From<StoredVote> for Vote {
    fn from(StoredVote { term, candidate, has_won }: StoredVote) -> Self {
        if has_won { Self::new_committed(term, candidate) } else { Self::new(term, candidate) }
    }
}

impl From<&Membership> for StoredMembers {
    fn from(members: &Membership) -> Self {
        Self { voters: members.get_joint_config().clone(), all: members.nodes().map(|(&id, _)| id).collect() }
    }
}

impl From<StoredMembers> for Membership {
    fn from(StoredMembers { voters, all }: StoredMembers) -> Self {
        Self::new_with_defaults(voters, all)
    }
}

impl From<Entry> for StoredEntry {
    fn from(entry: Entry) -> Self {
        let payload = match entry.payload {
            EntryPayload::Blank => Payload::Blank,
            EntryPayload::Normal(command) => Payload::Command(command),
            EntryPayload::Membership(members) => Payload::Members((&members).into()),
        };
        Self(entry.log_id.into(), payload)
    }
}

impl From<StoredEntry> for Entry {
    fn from(StoredEntry(id, payload): StoredEntry) -> Self {
        let payload = match payload {
            Payload::Blank => EntryPayload::Blank,
            Payload::Command(command) => EntryPayload::Normal(command),
            Payload::Members(members) => EntryPayload::Membership(members.into()),
        };
        Self { log_id: id.into(), payload }
    }
}
