//! One run of one member: a tokio runtime of its own, whose clock moves only when the simulation steps it.

use std::sync::Arc;
use std::time::Duration;

use gmu_cluster::view_store::ViewStore;
use gmu_engine::node::Time;
use gmu_host::{Budget, Handle, Services};
use gmu_intent::Intent;
use gmu_runtime::clock;
use gmu_storage::Owner;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::{Instant, advance, sleep_until};

use super::counter;
use super::disk::on_real_files;
use super::network::address_of;
use super::world::{CORES, Place, TICK, world};
use crate::outside::Listener;
use crate::{CoreConfig, start_core, start_vnode};

/// What both clocks show when a run begins.
const ORIGIN: Duration = Duration::from_secs(1_800_000_000);

pub struct Process {
    place: Place,
    pub handle: Handle,
    runtime: Runtime,
    /// The runtime's own time when the simulation's was `started_at`.
    origin: Instant,
    started_at: Duration,
    fatal: mpsc::UnboundedReceiver<anyhow::Error>,
}

pub fn name_of(place: Place) -> String {
    format!("member-{place}")
}

impl Process {
    pub fn start(place: Place, intent: &Intent, budget: Budget) -> Self {
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let (started_at, data_dir) = (enter(place), world(|world| world.machines[place].disk.path()));
        let handle = Handle::new(Services::new(name_of(place), budget, Arc::default()), intent.clone());
        handle.attach_command_runner(Box::new(|_, transaction, _| {
            Box::pin(counter::run_in_round(transaction))
        }));
        let ((fatal, failures), peers) = (mpsc::unbounded_channel(), Listener(place));
        let (owner, attached) =
            (Owner { cluster: intent.cluster.clone(), node: name_of(place) }, handle.clone());
        runtime.spawn(async move {
            let (failed, added_round_trip) = (fatal.clone(), None);
            let started = if CORES.contains(&place) {
                let (ordinal, view_store) = (place, ViewStore::File("unused".into()));
                start_core(
                    CoreConfig { ordinal, data_dir, owner, view_store, peers, added_round_trip, fatal },
                    &attached,
                )
                .await
            } else {
                let cores = CORES.map(|core| address_of(core).to_string()).collect();
                start_vnode(cores, peers, added_round_trip, fatal, &attached)
            };
            started.or_else(|error| failed.send(error))
        });
        let origin = runtime.block_on(async { Instant::now() });
        Self { place, handle, runtime, origin, started_at, fatal: failures }
    }

    pub fn spawn<T: Send + 'static>(&self, task: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
        self.runtime.spawn(task)
    }

    /// Runs its tasks for one tick. After a pause, its clock first jumps.
    pub fn step(&mut self) {
        let now = self.origin + (enter(self.place) - self.started_at);
        let _span = tracing::error_span!("member", place = self.place).entered();
        self.runtime.block_on(async {
            if now > Instant::now() {
                advance(now - Instant::now()).await;
            }
            sleep_until(now + TICK).await;
        });
        if let Ok(error) = self.fatal.try_recv() {
            world(|world| world.fail(format!("member {} stopped: {error:#}", self.place)));
        }
    }

    /// Ends every task wherever it is.
    pub fn kill(self) {
        enter(self.place);
        let member = world(|world| world.machines[self.place].member.take());
        on_real_files(|| drop((self, member)));
    }
}

/// Makes a machine the running one, and gives the time.
fn enter(place: Place) -> Duration {
    world(|world| {
        world.running = place;
        let now = ORIGIN + world.now;
        clock::set(
            Time(now.as_micros() as i64),
            (now + world.machines[place].skew).as_micros() as u64,
            fastrand::u64(..),
        );
        world.now
    })
}
