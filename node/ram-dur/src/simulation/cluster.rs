//! The processes of a simulated cluster, and the operator's part in running them.

use std::collections::BTreeMap;
use std::time::Duration;

use gmu_engine::node::NodeId;
use gmu_host::Budget;
use gmu_intent::{CacheSettings, Intent, IntentMember, Protocol, Rules};

use super::disk::Disk;
use super::network::{Served, address_of};
use super::process::{Process, name_of};
use super::world::{Place, TICK, VNODES, up_to, world};

pub struct Cluster {
    pub intent: Intent,
    pub processes: BTreeMap<Place, Process>,
    served: Vec<Served>,
    vnodes: usize,
    budget: Budget,
    /// When each stopped member starts again.
    starts: BTreeMap<Place, Duration>,
    /// When each core gets the present intent.
    updates: BTreeMap<Place, Duration>,
}

pub fn one_of<T: Copy>(choices: &[T]) -> T {
    choices[fastrand::usize(..choices.len())]
}

pub fn listed(place: Place) -> IntentMember {
    let address = address_of(place).to_string();
    IntentMember { name: name_of(place), address, client_address: None, zone: None, draining: false }
}

impl Cluster {
    /// Small budgets make members evict keys, forget old values and drop deliveries.
    pub fn random() -> Self {
        let intent = serde_json::json!({
            "cluster": "simulated",
            "revision": 1,
            "members": Vec::from_iter((0..one_of(&[1, 2, 3, 3, 3, 3, 4, 5])).map(listed)),
            "replicationFactor": 1,
            "rules": Rules::of(Protocol::RamDur),
            "owners": one_of(&[None, None, Some(1)]),
            "replaceAfter": "5m",
            "durability": "Sync",
            "cache": CacheSettings::default(),
        });
        let [data_bytes, garbage_bytes, cache_bytes] =
            [(); 3].map(|()| one_of(&[2 << 10, 16 << 10, 1 << 20]));
        let budget = Budget { data_bytes, garbage_bytes, cache_bytes, ..Budget::of(Some(256 << 20)) };
        let (intent, vnodes) = (serde_json::from_value(intent).unwrap(), fastrand::usize(..=VNODES.len()));
        let (processes, served, starts, updates) = Default::default();
        let mut cluster = Self { intent, processes, served, vnodes, budget, starts, updates };
        cluster.starts = cluster.members().into_iter().map(|place| (place, up_to(300))).collect();
        cluster
    }

    pub fn cores(&self) -> Vec<Place> {
        (0..self.intent.members.len()).collect()
    }

    /// All that should be running.
    pub fn members(&self) -> Vec<Place> {
        self.cores().into_iter().chain(VNODES.take(self.vnodes)).collect()
    }

    /// Lets one tick pass.
    pub fn step(&mut self) {
        let now = world(|world| world.now);
        for (place, _) in Vec::from_iter(self.starts.extract_if(.., |_, at| *at <= now)) {
            world(|world| world.note(|| format!("{place} starts")));
            self.processes.insert(place, Process::start(place, &self.intent, self.budget));
        }
        for (place, _) in self.updates.extract_if(.., |_, at| *at <= now) {
            self.processes.get(&place).inspect(|process| process.handle.set_intent(self.intent.clone()));
        }
        for message in world(|world| world.arrivals()) {
            self.served
                .extend(self.processes.get(&message.to).and_then(|process| Served::begin(message, process)));
        }
        for (&place, process) in &mut self.processes {
            if !world(|world| world.is_paused(place)) {
                process.step();
            }
        }
        self.served = std::mem::take(&mut self.served).into_iter().filter_map(Served::step).collect();
        self.remove_drained();
        world(|world| world.now += TICK);
    }

    /// Kills a member, which starts again after a while.
    pub fn crash(&mut self, place: Place, down_for: Duration) {
        self.stop(place);
        self.starts.insert(place, world(|world| world.now) + down_for);
    }

    pub fn wipe(&mut self, place: Place, down_for: Duration) {
        self.crash(place, down_for);
        world(|world| world.machines[place].disk = Disk::default());
    }

    fn stop(&mut self, place: Place) {
        self.processes.remove(&place).into_iter().for_each(Process::kill);
        self.starts.remove(&place);
        world(|world| world.machines[place].paused_until = Duration::ZERO);
    }

    /// The cores hear of it at different times.
    pub fn change_intent(&mut self, change: impl FnOnce(&mut Intent)) {
        change(&mut self.intent);
        self.intent.revision += 1;
        let now = world(|world| world.now);
        self.updates = self.cores().into_iter().map(|place| (place, now + up_to(700))).collect();
    }

    /// The cores that the stored view counts as in sync, with the disks that they have now. It is None while the view
    /// is for an earlier intent.
    fn in_sync(&self) -> Option<Vec<Place>> {
        world(|world| {
            let view = world.view.as_ref().filter(|view| view.goal.revision == self.intent.revision)?;
            let is_in_sync = |&place: &Place| {
                let node = NodeId::new(place).unwrap();
                let disk = view.members.get(&node).map(|member| member.disk.0);
                view.partitions[0].in_sync.contains(node)
                    && (self.intent.members[place].draining || disk == world.machines[place].disk.core_id)
            };
            Some(self.cores().into_iter().filter(is_in_sync).collect())
        })
    }

    fn is_shrinking(&self) -> bool {
        self.intent.members.iter().any(|member| member.draining)
    }

    fn remove_drained(&mut self) {
        let last = self.intent.members.len() - 1;
        if self.is_shrinking() && self.in_sync().is_some_and(|in_sync| !in_sync.contains(&last)) {
            world(|world| world.note(|| format!("{last} is removed")));
            self.stop(last);
            world(|world| world.machines[last].disk = Disk::default());
            self.change_intent(|intent| intent.members.truncate(last));
        }
    }

    /// Whether every core is a voter.
    pub fn is_whole(&self) -> bool {
        !self.is_shrinking() && self.in_sync() == Some(self.cores())
    }

    pub fn is_settled(&self) -> bool {
        let is_ready =
            |place: &Place| self.processes.get(place).is_some_and(|process| process.handle.is_ready());
        self.is_whole() && self.members().iter().all(is_ready)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        std::mem::take(&mut self.processes).into_values().for_each(Process::kill);
    }
}
