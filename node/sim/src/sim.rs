//! The controls of a simulated cluster.

use std::cell::{RefCell, RefMut};
use std::convert::Infallible;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use futures::channel::oneshot;
use futures::future::poll_fn;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use gmu_engine::message::Message;
use gmu_engine::node::{Health, Input, NodeId, Party, RunId, Settings, State, View};
use gmu_engine::{Event, Key, Rounds};
use gmu_intent::{DEFAULT_FAILOVER, LinkMode};

use crate::world::{self, FIRST_SUBSCRIBER, Fate, Meter, Release, Setup, World};
use crate::{Failure, SimHost};

/// A wait that lasts this long in virtual time is taken to have hung.
const PATIENCE: Duration = Duration::from_secs(90);
const POLL: Duration = Duration::from_millis(20);

/// A simulated cluster. Clones share it.
#[derive(Clone)]
pub struct Sim(Rc<RefCell<World>>);

/// Notes that a future is worth polling, and tells the future that polls it.
struct Woken {
    is_due: AtomicBool,
    parent: Waker,
}

impl Woken {
    fn new(parent: &Waker) -> Arc<Self> {
        Arc::new(Self { is_due: AtomicBool::new(true), parent: parent.clone() })
    }

    fn take(&self) -> bool {
        // A swap would be slower, and there is only one thread.
        let is_due = self.is_due.load(Relaxed);
        self.is_due.store(false, Relaxed);
        is_due
    }
}

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.is_due.store(true, Relaxed);
        self.parent.wake_by_ref();
    }
}

impl Sim {
    /// Starts the nodes. They form a cluster once time runs.
    pub fn new(setup: Setup) -> Self {
        let mut world = World::new(setup);
        world.start_all();
        Self(Rc::new(RefCell::new(world)))
    }

    pub(crate) fn world(&self) -> RefMut<'_, World> {
        self.0.borrow_mut()
    }

    /// Lets time run until the work is done.
    pub fn run<T>(&self, work: impl Future<Output = T>) -> T {
        let (mut work, woken) = (pin!(work), Woken::new(Waker::noop()));
        let waker = Waker::from(woken.clone());
        let (mut context, mut chores) = (Context::from_waker(&waker), FuturesUnordered::new());
        loop {
            let spawned = std::mem::take(&mut self.world().spawned);
            if spawned.is_empty() && !woken.take() {
                self.world().step();
                continue;
            }
            chores.extend(
                spawned.into_iter().map(|(ordinal, run, chore)| self.host_of(ordinal, run).run(chore)),
            );
            while let Poll::Ready(Some(())) = chores.poll_next_unpin(&mut context) {}
            if let Poll::Ready(result) = work.poll_unpin(&mut context) {
                return result;
            }
        }
    }

    /// Polls `work` only when it has been woken, and not whenever a future beside it has. It is also polled after
    /// any kill, since only a poll tells work inside a process that the process has died.
    pub(crate) async fn task<T>(&self, work: impl Future<Output = T>) -> T {
        let woken = poll_fn(|context| Poll::Ready(Woken::new(context.waker()))).await;
        let (mut work, waker, mut kills) = (pin!(work), Waker::from(woken.clone()), 0);
        poll_fn(|_| {
            let kills_before = std::mem::replace(&mut kills, self.world().kills);
            let is_due = woken.take() || kills > kills_before;
            if is_due { work.poll_unpin(&mut Context::from_waker(&waker)) } else { Poll::Pending }
        })
        .await
    }

    /// The time since the start.
    pub fn now(&self) -> Duration {
        Duration::from_micros(self.world().now)
    }

    /// Waits in virtual time.
    pub fn sleep(&self, span: Duration) -> impl Future<Output = ()> + use<> {
        let (sleeper, woken) = oneshot::channel();
        self.world().schedule(span.as_micros() as u64, world::Event::Wake(sleeper));
        woken.map(drop)
    }

    /// Waits for a condition, and fails if it does not come.
    pub async fn until(&self, what: &str, condition: impl Fn() -> bool) -> Result<(), Failure> {
        self.within(PATIENCE, what, condition).await
    }

    /// The same, for a condition that must come in a given time.
    pub async fn within(
        &self,
        span: Duration,
        what: &str,
        condition: impl Fn() -> bool,
    ) -> Result<(), Failure> {
        let deadline = self.now() + span;
        loop {
            self.world().broken.take().map_or(Ok(()), Err)?;
            if condition() {
                return Ok(());
            }
            if self.now() > deadline {
                return Err(Failure::NoProgress(format!(
                    "{what}; the view is {:?}",
                    self.view().map(|view| view.summary())
                )));
            }
            self.sleep(POLL).await;
        }
    }

    /// Waits until every running node serves in the stored view, and every copy is where it should be.
    pub async fn settled(&self) -> Result<(), Failure> {
        self.until("the cluster did not settle", || self.is_settled()).await
    }

    fn is_settled(&self) -> bool {
        let world = self.world();
        let Some(view) = &world.stored_view else { return false };
        let running = || world.machines.iter().filter_map(|machine| machine.process.as_ref());
        let serves = |health: Health| {
            health.state == State::Serving && health.view.is_some_and(|v| v.epoch == view.epoch)
        };
        (view.goal.revision, view.placed_for.0) == (world.intent.goal.revision, world.intent.goal.revision)
            && running().count() == view.members.len()
            && running().all(|process| serves(process.node.health()))
            && view.partitions.iter().all(|replicas| replicas.in_sync == replicas.target)
            && view.summary().under_replicated == 0
    }

    /// What the view store holds.
    pub fn view(&self) -> Option<Arc<View>> {
        self.world().stored_view.clone()
    }

    /// The running process of a node or a subscriber.
    pub fn host(&self, ordinal: usize) -> Option<SimHost> {
        let is_subscriber = self.world().subscriber(ordinal).is_some();
        let run =
            if is_subscriber { RunId(0) } else { self.world().machines.get(ordinal)?.process.as_ref()?.run };
        Some(self.host_of(ordinal, run))
    }

    fn host_of(&self, ordinal: usize, run: RunId) -> SimHost {
        let new = || Rc::new(Rounds::new(run.0 ^ ordinal as u64));
        let rounds = self.world().rounds.entry((ordinal, run)).or_insert_with(new).clone();
        SimHost { sim: self.clone(), ordinal, run, rounds }
    }

    /// The state of a node that runs.
    pub fn health(&self, ordinal: usize) -> Option<Health> {
        Some(self.world().machines.get(ordinal)?.process.as_ref()?.node.health())
    }

    /// The numbers of all nodes and subscribers.
    pub(crate) fn everyone(&self) -> Vec<usize> {
        let world = self.world();
        (0..world.machines.len()).chain((FIRST_SUBSCRIBER..).take(world.subscribers.len())).collect()
    }

    /// A node or a subscriber, at random.
    pub(crate) fn anyone(&self) -> usize {
        let everyone = self.everyone();
        self.world().random.choice(everyone).expect("a cluster has a node")
    }

    /// What a node's link to another, or to a subscriber, has chosen.
    pub fn link(&self, from: usize, to: usize) -> Option<(LinkMode, Option<Duration>)> {
        let mut world = self.world();
        let to = world
            .subscriber(to)
            .map(|it| Party::Subscriber(it.connection))
            .or(NodeId::new(to).map(Party::Node))?;
        let links = world.machines[from].process.as_ref()?.node.links();
        links.into_iter().find(|link| link.0 == to).map(|(_, mode, interval)| (mode, interval))
    }

    /// Breaks a subscriber's connections and makes new ones.
    pub fn reconnect(&self, subscriber: usize) {
        self.world().reconnect(subscriber);
    }

    /// Counts what is sent from now on.
    pub fn start_meter(&self) {
        self.world().network.meter = Some(Meter::default());
    }

    /// What has been sent since [`Self::start_meter`].
    pub fn meter(&self) -> Meter {
        self.world().network.meter.unwrap_or_default()
    }

    /// A key that exactly these nodes hold, and that `reader` reads from the first of them.
    pub fn key_on(&self, name: &str, holders: &[usize], reader: usize) -> String {
        let (view, id) =
            (self.view().expect("the cluster has formed"), |&ordinal: &usize| NodeId::new(ordinal));
        let fits = |name: &String| {
            let partition = Key::new(name.as_bytes()).expect("a short key").partition();
            view.holders(partition) == holders.iter().filter_map(id).collect()
                && (holders.contains(&reader)
                    || id(&reader).and_then(|r| view.source(r, partition)) == id(&holders[0]))
        };
        (0..10_000).map(|number| format!("{name}{number}")).find(fits).expect("some partition is placed so")
    }

    /// Sets a node's wall clock this far ahead.
    pub fn skew(&self, ordinal: usize, ahead: Duration) {
        self.world().machines[ordinal].wall_offset = ahead.as_micros() as u64;
    }

    /// Takes what the engine has counted since the last call.
    pub fn counted(&self) -> Vec<Event> {
        std::mem::take(&mut self.world().counted)
    }

    /// Decides the fate of each message from now on, given its sender and receiver. It may change them.
    pub fn rule(&self, rule: impl FnMut(usize, usize, &mut Message) -> Fate + 'static) {
        self.world().network.rule = Some(Box::new(rule));
    }

    /// Lets the oldest held message go.
    pub fn release_one(&self) {
        let mut world = self.world();
        let (from, to, envelope) = world.network.held.remove(0);
        world.transmit(from, to, envelope);
    }

    /// Ends the rule, and lets every held message go.
    pub fn release(&self) {
        self.world().network.rule = None;
        while !self.world().network.held.is_empty() {
            self.release_one();
        }
    }

    /// Changes the intent. Each machine sees it a little later.
    pub fn intend(&self, change: impl FnOnce(&mut Settings)) {
        let mut world = self.world();
        change(&mut world.intent);
        world.intent.goal.revision += 1;
        world.note(|| format!("the intent is now {:?}", world.intent));
        for ordinal in 0..world.machines.len() {
            let delay = if world.setup.stragglers.is_some() { world.random.u64(..500_000) } else { 0 };
            world.schedule(delay, world::Event::Intent(ordinal));
        }
    }

    /// Asks for this many nodes. New ones start, and those beyond drain.
    pub fn scale(&self, nodes: usize) {
        let setup = self.world().setup.clone();
        let known = self.world().machines.len();
        self.intend(|intent| {
            let node = |ordinal| gmu_engine::node::GoalNode {
                draining: ordinal >= nodes,
                ..setup.goal_node(ordinal)
            };
            intent.goal.nodes = (0..nodes.max(known)).map(node).collect();
        });
        (known..nodes).for_each(|ordinal| self.start(ordinal));
    }

    /// Chooses what a node runs from its next start on. So do the nodes that are added later.
    pub fn install(&self, ordinal: usize, release: Release) {
        let mut world = self.world();
        world.note(|| format!("node {ordinal} gets {release:?}"));
        (world.machines[ordinal].release, world.intent.newest_version) = (release, release.reads);
    }

    /// Starts a node unless it runs.
    pub fn start(&self, ordinal: usize) {
        self.world().start(ordinal);
    }

    /// Ends a node's process at once.
    pub fn kill(&self, ordinal: usize) {
        let world = &mut *self.world();
        world.note(|| format!("node {ordinal} is killed"));
        world.machines[ordinal].process = None;
        world.kills += 1;
        world.machines[ordinal].disk.crash(&mut world.random);
    }

    /// Kills a node and takes its disk away.
    pub fn wipe(&self, ordinal: usize) {
        self.kill(ordinal);
        let mut world = self.world();
        world.machines[ordinal].disk = world.blank_disk();
    }

    /// Kills a node and loses what its kernel had not synced.
    pub fn cut_power(&self, ordinal: usize) {
        self.kill(ordinal);
        let mut world = self.world();
        let is_async = world.setup.is_async;
        world.machines[ordinal].disk.cut_power(is_async);
    }

    /// Copies a node's disk. Calling the result kills the node and puts the copy back.
    pub fn back_up(&self, ordinal: usize) -> impl FnOnce() + use<> {
        let (sim, copy) = (self.clone(), self.world().machines[ordinal].disk.copy());
        move || {
            sim.world().machines[ordinal].disk = copy;
            sim.kill(ordinal);
        }
    }

    /// Has a node leave the view, without waiting for the commits that it coordinates, and then ends it.
    pub async fn stop(&self, ordinal: usize) {
        let Some(host) = self.host(ordinal) else { return };
        self.world().feed(ordinal, Input::Leave);
        let (deadline, is_same) =
            (self.now() + Duration::from_secs(3), || self.world().process(ordinal, host.run).is_some());
        while is_same()
            && self.now() < deadline
            && self.health(ordinal).is_some_and(|health| health.state != State::Left)
        {
            self.sleep(POLL).await;
        }
        if is_same() {
            self.kill(ordinal);
        }
    }

    /// Stops a node's process. Its clock runs on.
    pub fn pause(&self, ordinal: usize) {
        let mut world = self.world();
        world.note(|| format!("node {ordinal} is paused"));
        if let Some(process) = &mut world.machines[ordinal].process {
            process.backlog.get_or_insert_default();
        }
    }

    /// Lets a paused node go on, with all that arrived meanwhile.
    pub fn resume(&self, ordinal: usize) {
        let mut world = self.world();
        world.note(|| format!("node {ordinal} resumes"));
        let backlog = world.machines[ordinal].process.as_mut().and_then(|process| process.backlog.take());
        backlog.into_iter().flatten().for_each(|input| world.feed(ordinal, input));
    }

    /// A node's disk takes this long to finish the next sync, and those behind it.
    pub fn hang_disk(&self, ordinal: usize, span: Duration) {
        let mut world = self.world();
        world.machines[ordinal].disk_busy_until = world.now + span.as_micros() as u64;
    }

    /// Has a node limp until the future is dropped: it runs for a twentieth of a failover, and stands for three
    /// quarters.
    pub async fn limp(&self, ordinal: usize) -> Infallible {
        let failover = self.view().and_then(|view| view.goal.failover_after).unwrap_or(DEFAULT_FAILOVER);
        loop {
            self.pause(ordinal);
            self.sleep(failover * 3 / 4).await;
            self.resume(ordinal);
            self.sleep(failover / 20).await;
        }
    }

    /// Cuts or mends the way from some nodes to others. Cuts add up.
    pub fn cut(&self, from: &[usize], to: &[usize], is_cut: bool) {
        let mut world = self.world();
        world.note(|| format!("{from:?} to {to:?} is cut: {is_cut}"));
        for pair in from.iter().flat_map(|&from| to.iter().map(move |&to| (from, to))) {
            count(world.network.cuts.entry(pair).or_default(), is_cut);
        }
    }

    /// Cuts or mends the way from some nodes to the view store. Cuts add up.
    pub fn cut_view_store(&self, nodes: &[usize], is_cut: bool) {
        let mut world = self.world();
        world.note(|| format!("{nodes:?} to the view store is cut: {is_cut}"));
        nodes.iter().for_each(|&node| count(world.store_outages.entry(node).or_default(), is_cut));
    }

    /// Empties the view store, as deleting the resource does.
    pub fn empty_view_store(&self) {
        self.world().stored_view = None;
    }
}

fn count(cuts: &mut usize, is_cut: bool) {
    *cuts = if is_cut { *cuts + 1 } else { *cuts - 1 };
}
