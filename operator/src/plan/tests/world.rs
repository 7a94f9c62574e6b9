//! A model of Kubernetes and the nodes, just fine enough to carry out plans and to catch unsafe ones.

use gmu_intent::{ClusterVersion, MemberSummary, Memory, Summary, data_limit_bytes};
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use crate::child::Child;
use crate::desired::Desired;
use crate::desired::tests::image;
use crate::jobs::{Run, RunState};
use crate::names::Names;
use crate::observe::{Observed, Phase, PodState, Reading, SetState, VolumeState};
use crate::plan::{Plan, Step, intent_digest, plan};
use crate::{image_check, memory_limit};

pub const PARTITIONS: usize = 60;
/// How many copies a member gains or sheds in one turn.
const PACE: usize = 15;
/// The one image that supports only the first cluster version.
pub const FIRST_RELEASE: &str = "gmu:first";

#[derive(Clone)]
pub struct World {
    pub spec: Value,
    pub observed: Observed,
    pub operator_image: &'static str,
    /// The size of one copy of the data, where a node of the default size has room for 1000. It is also the number
    /// of keys. `None` if nodes do not answer.
    pub data_bytes: Option<u64>,
    /// More data on the first node, in the same unit.
    pub skew: u64,
    /// Pods of this template never start.
    pub broken_template: Option<String>,
    pub restarts: Vec<usize>,
    volumes_made: usize,
    /// The image that the Job checks.
    checked: String,
}

impl World {
    pub fn new(spec: Value) -> Self {
        Self {
            spec,
            observed: Observed { now: Timestamp::from_second(1_000_000).unwrap(), ..Observed::default() },
            operator_image: "gmu:1",
            data_bytes: Some(100),
            skew: 0,
            broken_template: None,
            restarts: Vec::new(),
            volumes_made: 0,
            checked: String::new(),
        }
    }

    pub fn settled(replicas: usize) -> Self {
        let mut world = Self::new(json!({"replicas": replicas}));
        world.settle();
        world
    }

    pub fn edit(&mut self, field: &str, value: impl Into<Value>) -> &mut Self {
        self.spec[field] = value.into();
        self
    }

    pub fn pod(&mut self, ordinal: usize) -> &mut PodState {
        self.observed.pods.get_mut(&ordinal).unwrap()
    }

    pub fn volume(&mut self, ordinal: usize) -> &mut VolumeState {
        self.observed.volumes.get_mut(&ordinal).unwrap()
    }

    pub fn summary(&mut self) -> &mut Summary {
        self.observed.summary.as_mut().unwrap()
    }

    pub fn set(&mut self) -> &mut SetState {
        self.observed.set.as_mut().unwrap()
    }

    pub fn fail(&mut self, ordinal: usize, phase: Phase) -> &mut Self {
        let since = self.observed.now;
        *self.pod(ordinal) = PodState { phase, since, ..self.pod(ordinal).clone() };
        self
    }

    /// Only the volumes outlive the resource.
    pub fn delete_resource(&mut self) -> &mut Self {
        let Observed { now, volumes, .. } = std::mem::take(&mut self.observed);
        self.observed = Observed { now, volumes, ..Observed::default() };
        self
    }

    pub fn desired(&self) -> Desired {
        let offered = image(self.operator_image);
        let spec = serde_json::from_value(self.spec.clone()).unwrap();
        let default_image = self.observed.pinned_image().unwrap_or(&offered);
        let mut desired = Desired::new(&Names::new("shop", "demo"), &spec, default_image).unwrap();
        image_check::apply(&mut desired, &self.observed);
        memory_limit::apply(&mut desired, &self.observed);
        desired
    }

    pub fn plan(&self) -> Plan {
        plan(&self.desired(), &self.measured())
    }

    /// What is observed, with the readings of the ready nodes.
    pub fn measured(&self) -> Observed {
        let ready = self.observed.pods.iter().filter(|(_, pod)| pod.phase == Phase::Ready);
        let readings = ready.filter_map(|(&ordinal, pod)| {
            let share = self.data_bytes? as f64 * self.held_by(ordinal) as f64 / PARTITIONS as f64;
            let amount = share + if ordinal == 0 { self.skew as f64 } else { 0.0 };
            let memory = Memory {
                data_bytes: (amount * data_limit_bytes(2 << 30) as f64 / 1000.0) as u64,
                data_limit_bytes: data_limit_bytes(pod.memory_limit.unwrap_or(64 << 30)),
            };
            Some((ordinal, Reading { keys: share.round() as u64, memory }))
        });
        Observed { readings: readings.collect(), ..self.observed.clone() }
    }

    fn held_by(&self, ordinal: usize) -> usize {
        self.observed.partitions_of(&Names::new("shop", "demo"), ordinal)
    }

    /// One whole pass of the operator.
    pub fn operate(&mut self) -> &mut Self {
        self.operate_until_killed(usize::MAX)
    }

    pub fn operate_until_killed(&mut self, steps: usize) -> &mut Self {
        let (desired, plan) = (self.desired(), self.plan());
        for &step in plan.sequence.iter().chain(&plan.independent).take(steps) {
            self.take(&desired, &plan, step);
        }
        self.observed.autoscaling = plan.autoscaling;
        self
    }

    /// Lets the Job find that a new image is new enough, if there is one to check.
    pub fn pass_image_check(&mut self) -> &mut Self {
        if let Some(check) = self.desired().image_check {
            let state = RunState::Succeeded(None);
            self.observed.image_check =
                Some(Run { wish: check.wish(), state, trouble: None, cannot_start: false });
        }
        self
    }

    /// Writes the intent and the StatefulSet, and lets Kubernetes see them, but restarts no pod.
    pub fn prepare(&mut self) -> &mut Self {
        let steps = self.plan().sequence.len();
        self.operate_until_killed(steps).set().acknowledged = true;
        self
    }

    /// Everyone but the operator acts once.
    pub fn turn(&mut self) -> &mut Self {
        self.observed.now += SignedDuration::from_secs(1);
        self.run_kubelets();
        self.run_controllers();
        self.run_nodes();
        self
    }

    pub fn settle(&mut self) -> &mut Self {
        for _ in 0..40 {
            self.operate().turn();
        }
        self
    }

    /// Begins a shrink, and lets the nodes finish it while the operator is away.
    pub fn drain_to(&mut self, replicas: usize) -> &mut Self {
        self.edit("replicas", replicas).operate().operate();
        for _ in 0..PARTITIONS / PACE {
            self.turn();
        }
        self
    }

    fn take(&mut self, desired: &Desired, plan: &Plan, step: Step) {
        match step {
            Step::Ensure(Child::Intent) => self.write_intent(desired, plan),
            Step::Ensure(Child::StatefulSet) => self.write_set(desired, plan),
            Step::Ensure(Child::ImageCheck) => {
                let check = desired.image_check.as_ref().unwrap();
                let run =
                    Run { wish: check.wish(), state: RunState::Running, trouble: None, cannot_start: false };
                (self.observed.image_check, self.checked) = (Some(run), check.image.clone());
            }
            Step::Remove(Child::ImageCheck) => self.observed.image_check = None,
            Step::Ensure(_) | Step::Remove(_) => {}
            Step::ReleaseSet => self.set().deleting = true,
            Step::RetireVolume(ordinal) => {
                assert_eq!(self.held_by(ordinal), 0, "retired a volume that holds data");
                self.volume(ordinal).retired = true;
            }
            Step::DeleteVolume(ordinal) => {
                let members = self.observed.intent.as_ref().map_or(0, |intent| intent.members.len());
                assert!(ordinal >= members && self.volume(ordinal).retired, "deleted a member's volume");
                self.volume(ordinal).deleting = true;
            }
            Step::GrowVolume(ordinal) => self.volume(ordinal).requested_bytes = desired.claim.bytes,
            Step::Evict(ordinal) | Step::Replace(ordinal) => {
                self.restarts.push(ordinal);
                self.pod(ordinal).phase = Phase::Terminating;
            }
            Step::Stamp(ordinal) => self.pod(ordinal).stamp = intent_digest(&plan.intent),
        }
    }

    fn write_intent(&mut self, desired: &Desired, plan: &Plan) {
        let mut staying = self.observed.volumes.range(..plan.staying());
        assert!(staying.all(|(_, volume)| !volume.retired), "a member serves from a retired volume");
        if let Some(previous) = self.observed.intent.replace(plan.intent.clone()) {
            let changed = previous.members != plan.intent.members
                || previous.replication_factor != plan.intent.replication_factor;
            assert!(!changed || plan.intent.revision > previous.revision, "the revision did not rise");
        }
        self.observed.recorded_image = Some(desired.default_image.clone());
    }

    fn write_set(&mut self, desired: &Desired, plan: &Plan) {
        let stopping = self.observed.pods.range(plan.replicas..);
        let are_empty = stopping.into_iter().all(|(&it, _)| self.held_by(it) == 0);
        assert!(are_empty || desired.hibernate, "stopped a pod that holds data");
        if plan.keeps_template {
            return self.set().replicas = plan.replicas;
        }
        let previous = self.observed.set.take();
        let unchanged = |set: &SetState| (set.replicas, &set.template) == (plan.replicas, &desired.template);
        self.observed.set = Some(SetState {
            replicas: plan.replicas,
            template: desired.template.clone(),
            image: desired.pod.image.clone().unwrap(),
            memory_limit: memory_limit::of(&desired.pod.resources),
            pod: Value::Null,
            acknowledged: previous.as_ref().is_some_and(|set| set.acknowledged && unchanged(set)),
            claim: previous.map_or(desired.claim.clone(), |set| set.claim),
            deleting: false,
        });
    }

    fn run_kubelets(&mut self) {
        let Observed { pods, volumes, image_check, .. } = &mut self.observed;
        if let Some(run) = image_check.as_mut().filter(|run| !run.cannot_start) {
            run.state =
                if self.checked == FIRST_RELEASE { RunState::Failed } else { RunState::Succeeded(None) };
        }
        volumes.retain(|ordinal, volume| !volume.deleting || pods.contains_key(ordinal));
        volumes.values_mut().for_each(|volume| volume.capacity_bytes = Some(volume.requested_bytes));
        pods.retain(|_, pod| pod.phase != Phase::Terminating);
        for pod in pods.values_mut().filter(|pod| Some(&pod.template) != self.broken_template.as_ref()) {
            pod.phase = if pod.phase == Phase::Waiting { Phase::Unready } else { Phase::Ready };
        }
    }

    fn run_controllers(&mut self) {
        let Observed { set, pods, volumes, now, .. } = &mut self.observed;
        set.take_if(|set| set.deleting);
        let Some(set) = set else { return };
        set.acknowledged = true;
        pods.range_mut(set.replicas..).for_each(|(_, pod)| pod.phase = Phase::Terminating);
        for ordinal in 0..set.replicas {
            let volume = volumes.entry(ordinal).or_insert_with(|| {
                self.volumes_made += 1;
                let uid = Some(self.volumes_made.to_string());
                VolumeState { uid, requested_bytes: set.claim.bytes, ..VolumeState::default() }
            });
            if !volume.deleting {
                let (template, image) = (set.template.clone(), set.image.clone());
                pods.entry(ordinal).or_insert(PodState {
                    template,
                    image,
                    memory_limit: set.memory_limit,
                    since: *now,
                    ..PodState::default()
                });
            }
        }
    }

    fn run_nodes(&mut self) {
        let Some(intent) = &self.observed.intent else { return };
        let running = |ordinal| self.observed.pods.get(&ordinal).is_some_and(PodState::is_running);
        if !(0..intent.members.len()).any(running) {
            return;
        }
        let staying = intent.members.iter().filter(|member| !member.draining).count();
        let share = PARTITIONS * intent.replication_factor / staying;
        let members: Vec<_> = (intent.members.iter().enumerate())
            .map(|(ordinal, member)| {
                let (held, target) = (self.held_by(ordinal), if member.draining { 0 } else { share });
                let gain = if running(ordinal) { PACE } else { 0 };
                MemberSummary {
                    name: member.name.clone(),
                    serving: running(ordinal),
                    partitions: target.clamp(held.saturating_sub(PACE), held + gain),
                    target_partitions: target,
                }
            })
            .collect();
        let is_new = |ordinal| running(ordinal) && self.observed.pods[&ordinal].image != FIRST_RELEASE;
        let may_rise = !intent.hold_version && (0..intent.members.len()).all(is_new);
        self.observed.summary = Some(Summary {
            cluster_version: if may_rise { ClusterVersion::NEWEST } else { self.observed.cluster_version() },
            epoch: 7,
            revision: intent.revision,
            partitions: PARTITIONS,
            under_replicated: members.iter().filter(|it| !it.serving).map(|it| it.partitions).sum(),
            moving: members.iter().map(|it| it.target_partitions.saturating_sub(it.partitions)).sum(),
            members,
            ..Summary::default()
        });
    }
}
