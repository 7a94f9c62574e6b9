//! A core's upkeep: it forms a new cluster and trims the log and, while it leads, brings Raft's members in line
//! with the intent and stores views.
//!
//! The views only tell the operator how things stand. Raft needs none but the first.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Context;
use futures::future::join_all;
use gmu_cluster::{intent, view_store};
use gmu_engine::node;
use gmu_engine::node::{ClusterId, DiskId, Epoch, Goal, NodeId, NodeSet, PartitionId, Replicas, RunId, View};
use gmu_intent::{ClusterVersion, Intent};
use gmu_runtime::clock;
use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, EmptyNode};
use tokio::time::{Instant, sleep, timeout};

use super::Core;
use super::rescue::Rescue;
use super::types::{Command, ordinal_of};
use super::voters::{Change, Situation};
use crate::calls::{Call, Identity};
use crate::member::{DOUBT_AFTER, RamDurMember};
use crate::outside::Views;

const PASS_EVERY: Duration = Duration::from_millis(250);
const IDENTIFY_WITHIN: Duration = Duration::from_millis(500);
const CHANGE_WITHIN: Duration = Duration::from_secs(5);
const FETCH_EVERY: Duration = Duration::from_secs(10);
const FIRST: Epoch = Epoch(1);

struct Upkeep {
    core: Arc<Core>,
    member: Arc<RamDurMember>,
    views: Views,
    /// What the view store held, and when.
    stored: Option<(Option<Arc<View>>, Instant)>,
    /// By ordinal.
    seen: BTreeMap<usize, Seen>,
    complaint: String,
}

/// A core that has answered lately.
struct Seen {
    identity: Identity,
    /// The highest cluster version that it supports.
    newest: ClusterVersion,
    at: Instant,
}

pub async fn run(core: Arc<Core>, member: Arc<RamDurMember>, views: Views) {
    let mut upkeep =
        Upkeep { core, member, views, stored: None, seen: BTreeMap::new(), complaint: String::new() };
    loop {
        let core = upkeep.core.clone();
        if let Err(error) = tidy(&core).await {
            return core.fail(error);
        }
        let complaint = upkeep.pass().await.err().map(|error| format!("{error:#}")).unwrap_or_default();
        if complaint != upkeep.complaint && !complaint.is_empty() {
            tracing::warn!("{complaint}");
        }
        upkeep.complaint = complaint;
        sleep(PASS_EVERY).await;
    }
}

/// An error means that Raft has stopped, or that the disk has.
async fn tidy(core: &Core) -> anyhow::Result<()> {
    core.raft.metrics().borrow_watched().running_state.clone()?;
    core.disk.watch_space()?;
    if let Some(index) =
        core.log.surplus(core.applied.data().entries.disk_space()).filter(|_| !core.transfers.needs_log())
    {
        core.raft.trigger().snapshot().await?;
        core.raft.trigger().purge_log(index).await?;
    }
    Ok(())
}

impl Upkeep {
    async fn pass(&mut self) -> anyhow::Result<()> {
        let intent = self.core.handle.with_intent(Intent::clone);
        if self.core.raft.is_leader() {
            self.look_round(&intent).await;
            match self.needed_rescue(&intent).filter(|_| !self.member.is_in_touch()) {
                Some(rescue) => rescue.step_down(&self.core).await,
                None => self.lead(&intent).await,
            }
        } else if ordinal_of(self.core.id) == 0 && !self.core.raft.is_initialized().await? {
            self.look_round(&intent).await;
            self.found(&intent).await
        } else {
            (self.stored, self.seen) = Default::default();
            if self.member.is_in_touch() { Ok(()) } else { self.rescue(&intent).await }
        }
    }

    fn needed_rescue(&self, intent: &Intent) -> Option<Rescue> {
        let cores = Vec::from_iter(self.identities());
        Rescue::needed(&self.core, &cores).filter(|_| cores.len() == intent.members.len())
    }

    async fn rescue(&mut self, intent: &Intent) -> anyhow::Result<()> {
        self.look_round(intent).await;
        let Some(rescue) = self.needed_rescue(intent) else { return Ok(()) };
        let epoch = self.call(view_store::Call::Fetch).await?.map_or(0, |view| view.epoch.0);
        anyhow::ensure!(
            intent.accept_data_loss >= Some(epoch),
            "most cores have lost their disks; set acceptDataLoss to {epoch} to go on from the best core that is left"
        );
        let heir = rescue
            .heir
            .context("several cores are left; empty the disks of all but the one to go on from")?;
        if heir == self.core.id {
            tracing::warn!("going on as the only voter; commits that never reached this core are lost");
            rescue.carry_out(&self.core).await?;
        }
        Ok(())
    }

    async fn look_round(&mut self, intent: &Intent) {
        let Self { core, member, .. } = &*self;
        let call = Call::Identify(member.summary.lock().clone().filter(|_| core.raft.is_leader()));
        let ask = async |(ordinal, listed): (usize, &gmu_intent::IntentMember)| {
            let (identity, newest): (Identity, _) = match ordinal == ordinal_of(core.id) {
                true => (core.identify(member, None).await, ClusterVersion::NEWEST),
                false => {
                    timeout(IDENTIFY_WITHIN, core.peers.exchange(&listed.address, &call)).await.ok()?.ok()?
                }
            };
            let fits = identity.cluster_name == intent.cluster && ordinal_of(identity.id) == ordinal;
            fits.then(|| (ordinal, Seen { identity, newest, at: Instant::now() }))
        };
        let answers = join_all(intent.members.iter().enumerate().map(ask)).await;
        self.seen.extend(answers.into_iter().flatten());
        self.seen.retain(|&ordinal, seen| ordinal < intent.members.len() && seen.at.elapsed() < DOUBT_AFTER);
        self.core.lacks_room.store(self.identities().any(|identity| identity.is_full), Relaxed);
    }

    fn identities(&self) -> impl Iterator<Item = &Identity> {
        self.seen.values().map(|seen| &seen.identity)
    }

    /// The highest version that every listed core supports, as far as is known.
    fn common_version(&self, intent: &Intent) -> ClusterVersion {
        let newest = |ordinal| self.seen.get(&ordinal).map(|seen| seen.newest).unwrap_or_default();
        (0..intent.members.len()).map(newest).min().unwrap_or_default()
    }

    /// A new cluster forms only from blank disks, only from all of them, and only if there has been none.
    async fn found(&mut self, intent: &Intent) -> anyhow::Result<()> {
        if self.seen.len() < intent.members.len() || self.identities().any(|identity| !identity.is_blank) {
            return Ok(());
        }
        let view = self.view(ClusterId(clock::random_id()), FIRST, intent, NodeSet::default());
        let view = Arc::new(View { version: self.common_version(intent), ..view });
        let stored = self.call(view_store::Call::Propose { view, replaces: Epoch(0) }).await?;
        let ids = stored.iter().filter(|view| view.epoch == FIRST).flat_map(|view| view.members.values());
        let ids = BTreeMap::from_iter(ids.map(|member| (member.disk.0, EmptyNode {})));
        anyhow::ensure!(
            ids.contains_key(&self.core.id),
            "every core's disk is empty, but the cluster has had data; restore a backup into a new cluster"
        );
        Ok(self.core.raft.initialize(ids).await?)
    }

    async fn lead(&mut self, intent: &Intent) -> anyhow::Result<()> {
        let situation = self.situation(intent);
        let stored_revision = self.stored.iter().flat_map(|(view, _)| view).map(|view| view.goal.revision);
        if self.identities().map(|it| it.revision).chain(stored_revision).any(|it| it > intent.revision) {
            // The newer intent is on its way to this core too.
            return Ok(());
        }
        if let Some(change) = situation.next_change() {
            tracing::info!(?change, "changing the cores");
            timeout(CHANGE_WITHIN, self.carry_out(change)).await??;
        }
        let stored = match self.stored.clone().filter(|(_, at)| at.elapsed() < FETCH_EVERY) {
            Some((view, _)) => view,
            None => self.call(view_store::Call::Fetch).await?,
        };
        let Some(&cluster) = self.core.peers.cluster.get() else {
            // The cores serve as soon as the cluster is founded, and must have its version by then.
            self.core
                .peers
                .version
                .raise(stored.as_ref().map(|view| view.version).unwrap_or_default())
                .await?;
            let cluster = stored.map_or_else(|| ClusterId(clock::random_id()), |view| view.cluster);
            return Ok(timeout(CHANGE_WITHIN, self.core.raft.client_write(Command::Found(cluster)))
                .await?
                .map(drop)?);
        };
        self.publish(cluster, intent, stored).await
    }

    fn situation(&self, intent: &Intent) -> Situation {
        let stored = self.core.raft.server_metrics().borrow_watched().membership_config.clone();
        let members = stored.membership();
        Situation {
            leader: self.core.id,
            voters: members.voter_ids().collect(),
            is_joint: members.get_joint_config().len() > 1,
            learners: members.learner_ids().collect(),
            stays: intent.members.iter().map(|member| !member.draining).collect(),
            present: self.identities().map(|identity| (identity.id, identity.is_ready)).collect(),
        }
    }

    async fn carry_out(&self, change: Change) -> anyhow::Result<()> {
        let change = match change {
            Change::AddLearner(id) => ChangeMembers::AddNodes([(id, EmptyNode {})].into()),
            Change::SetVoters(ids) => ChangeMembers::ReplaceAllVoters(ids),
            Change::RemoveLearner(id) => ChangeMembers::RemoveNodes([id].into()),
            Change::HandOver(id) => return Ok(self.core.raft.trigger().transfer_leader(id).await?),
        };
        Ok(self.core.raft.change_membership(change, true).await.map(drop)?)
    }

    async fn publish(
        &mut self,
        cluster: ClusterId,
        intent: &Intent,
        stored: Option<Arc<View>>,
    ) -> anyhow::Result<()> {
        // A draining voter counts until its removal is committed, or the operator would delete it too early.
        let committed = self.core.raft.server_metrics().borrow_watched().committed_membership_config.clone();
        let Situation { stays, present, .. } = self.situation(intent);
        let counts = |id: &u64| present.get(id) == Some(&true) || stays.get(ordinal_of(*id)) != Some(&true);
        let in_sync =
            committed.voter_ids().filter(counts).filter_map(|id| NodeId::new(ordinal_of(id))).collect();
        let replaces = stored.as_ref().map(|view| view.epoch).unwrap_or_default();
        if let Some(stored) = stored.as_ref().filter(|stored| stored.cluster == cluster) {
            self.core.peers.version.raise(stored.version).await?;
        }
        let mut view = self.view(cluster, replaces, intent, in_sync);
        if !intent.hold_version && self.identities().all(|identity| identity.is_ready) {
            view.version = view.version.max(self.common_version(intent));
        }
        let is_newer = stored
            .as_ref()
            .is_none_or(|stored| view != **stored && view.goal.revision >= stored.goal.revision);
        // A leader that has been cut off from the others would store a false picture.
        if is_newer && self.member.is_in_touch() {
            let view = Arc::new(View { epoch: Epoch(replaces.max(FIRST).0 + 1), ..view });
            let stored = self.call(view_store::Call::Propose { view, replaces }).await?;
            anyhow::ensure!(
                stored.is_none_or(|view| view.cluster == cluster),
                "the stored view belongs to another cluster than the cores' disks do"
            );
        }
        Ok(())
    }

    /// Every core has every partition.
    fn view(&self, cluster: ClusterId, epoch: Epoch, intent: &Intent, in_sync: NodeSet) -> View {
        let goal = Goal { replication_factor: intent.members.len(), ..intent::goal(intent) };
        let replicas = Replicas { in_sync, target: goal.wanted(), ..Replicas::default() };
        let member = |(&ordinal, Seen { identity: it, .. }): (_, &Seen)| {
            Some((
                NodeId::new(ordinal)?,
                node::Member { run: RunId(it.id), disk: DiskId(it.id), disk_epoch: FIRST },
            ))
        };
        View {
            cluster,
            epoch,
            flushed_at: Default::default(),
            placed_for: (goal.revision, goal.wanted()),
            members: self.seen.iter().filter_map(member).collect(),
            partitions: PartitionId::all().map(|_| replicas.clone()).collect(),
            goal,
            version: self.core.peers.version.get(),
        }
    }

    async fn call(&mut self, call: view_store::Call) -> anyhow::Result<Option<Arc<View>>> {
        let stored = self.views.call(call).await.map_err(|error| error.context("the view store fails"))?;
        *self.member.summary.lock() = stored.as_ref().map(|view| view.summary());
        self.stored = Some((stored.clone(), Instant::now()));
        Ok(stored)
    }
}
