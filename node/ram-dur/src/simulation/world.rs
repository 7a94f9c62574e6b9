//! The state that the members of one simulated cluster share. Each thread has one world at a time.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use gmu_engine::node::View;

use super::disk::Disk;
use super::history::History;
use super::network::Network;
use super::planted::Planted;
use crate::member::{RamDurMember, Role};

/// The number of a machine. Those of cores are their ordinals, and those of vnodes follow.
pub type Place = usize;
pub const CORES: std::ops::Range<Place> = 0..5;
pub const VNODES: std::ops::Range<Place> = 5..8;
/// The step of virtual time. Every message takes at least one.
pub const TICK: Duration = Duration::from_millis(5);

#[derive(Default)]
pub struct World {
    pub now: Duration,
    /// The machine whose tasks are running.
    pub running: Place,
    pub machines: Vec<Machine>,
    pub network: Network,
    pub view: Option<Arc<View>>,
    pub views_down_until: Duration,
    pub history: History,
    pub planted: Option<Planted>,
    /// How often each thing has happened, to show that the runs test something.
    pub counts: BTreeMap<&'static str, u64>,
    /// The first thing that went wrong.
    pub failure: Option<String>,
    pub is_traced: bool,
}

#[derive(Default)]
pub struct Machine {
    /// None until its process has loaded the data.
    pub member: Option<Arc<RamDurMember>>,
    pub disk: Disk,
    pub paused_until: Duration,
    /// How far its wall clock is ahead.
    pub skew: Duration,
}

thread_local!(static WORLD: RefCell<World> = RefCell::default());

pub fn world<T>(work: impl FnOnce(&mut World) -> T) -> T {
    WORLD.with_borrow_mut(work)
}

impl World {
    pub fn count(&mut self, what: &'static str) {
        *self.counts.entry(what).or_default() += 1;
    }

    pub fn note(&self, text: impl FnOnce() -> String) {
        if self.is_traced {
            eprintln!("{:>7} ms  {}", self.now.as_millis(), text());
        }
    }

    pub fn fail(&mut self, cause: String) {
        self.failure.get_or_insert(cause);
    }

    pub fn attach(&mut self, place: Place, member: Arc<RamDurMember>) {
        if let Role::Core(core) = &member.role
            && self.machines[place].disk.core_id.replace(core.id).is_some_and(|id| id != core.id)
        {
            self.fail(format!("core {place} took its disk for damaged, after no more than a crash"));
        }
        self.machines[place].member = Some(member);
    }

    pub fn is_paused(&self, place: Place) -> bool {
        self.now < self.machines[place].paused_until
    }
}

impl Machine {
    pub fn is_leader(&self) -> bool {
        self.member
            .as_ref()
            .is_some_and(|member| matches!(&member.role, Role::Core(core) if core.is_leader()))
    }
}

/// A random span of up to this many milliseconds.
pub fn up_to(millis: u64) -> Duration {
    Duration::from_millis(fastrand::u64(..=millis))
}
