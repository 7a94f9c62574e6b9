//! Makes a cluster again from one core, after most voters have lost their disks.
//!
//! Raft cannot change its members without a majority. So the surviving core with the longest log is given one last
//! entry in the name of a lost voter, which makes it the only voter. It elects itself, and adds the others as usual.

use std::collections::BTreeSet;

use anyhow::Context;
use openraft::EntryPayload;
use openraft::alias::LeaderIdOf;
use openraft::async_runtime::WatchReceiver;
use openraft::raft::{AppendEntriesRequest, VoteRequest};
use openraft::storage::RaftLogStorage;

use super::Core;
use super::types::{Entry, LogId, Membership, Types, Vote};
use crate::calls::Identity;

/// Who can go on, after a loss.
pub struct Rescue {
    /// None if there are several survivors, and the cluster's version keeps them from saying how long their logs are.
    pub heir: Option<u64>,
    lost: u64,
}

impl Rescue {
    /// `cores` must be all that the intent lists: a voter that is not among them has been replaced, and cannot return.
    /// None while the voters can still form a majority.
    pub fn needed(core: &Core, cores: &[&Identity]) -> Option<Self> {
        let stored = core.raft.server_metrics().borrow_watched().membership_config.clone();
        let is_there = |id: &&u64| cores.iter().any(|it| it.id == **id);
        let lacks_majority =
            |voters: &&BTreeSet<u64>| voters.iter().filter(is_there).count() * 2 <= voters.len();
        let voters = stored.membership().get_joint_config().iter().find(lacks_majority)?;
        let survivors = Vec::from_iter(cores.iter().filter(|it| !it.is_blank));
        let can_compare = survivors.len() == 1 || survivors.iter().all(|it| it.log_end.is_some());
        let heir =
            survivors.iter().max_by_key(|it| (it.log_end, it.id)).filter(|_| can_compare).map(|it| it.id);
        Some(Self { heir, lost: *voters.iter().find(|id| !is_there(id))? })
    }

    /// Raft lets a leader without a majority lead for ever. A vote for a lost core ends that, so that no log grows while
    /// the cores compare them.
    pub async fn step_down(&self, core: &Core) -> anyhow::Result<()> {
        let (last, term) = last_entry_and_next_term(core).await?;
        Ok(core.raft.vote(VoteRequest::new(Vote::new(term, self.lost), Some(last))).await.map(drop)?)
    }

    pub async fn carry_out(&self, core: &Core) -> anyhow::Result<()> {
        let (last, term) = last_entry_and_next_term(core).await?;
        let entry = Entry {
            log_id: LogId::new(LeaderIdOf::<Types> { term, node_id: self.lost }, last.index + 1),
            payload: EntryPayload::Membership(Membership::new_with_defaults(vec![[core.id].into()], [])),
        };
        let (vote, entries) = (Vote::new_committed(term, self.lost), vec![entry]);
        let request = AppendEntriesRequest { vote, prev_log_id: Some(last), leader_commit: None, entries };
        Ok(core.raft.append_entries(request).await.map(drop)?)
    }
}

async fn last_entry_and_next_term(core: &Core) -> anyhow::Result<(LogId, u64)> {
    let last = core.log.clone().get_log_state().await?.last_log_id.context("this core has no log")?;
    Ok((last, core.raft.server_metrics().borrow_watched().vote.leader_id.term + 1))
}
