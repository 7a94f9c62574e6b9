//! The simulated form of `crate::outside`, which says what each item is for.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Weak};

use fjall::Database;
use gmu_cluster::connections::CONNECT_WITHIN;
use gmu_cluster::view_store::{Call, ViewStore};
use gmu_engine::node::{EpochReader, Request, View};
use gmu_engine::{Error, Home, Key};
use gmu_host::{Backend, Gauges, Handle};
use gmu_intent::{ClusterVersion, NodeStatus};
use gmu_proto::peer::{Question, Reply};
use tokio::sync::mpsc;
use tokio::time::sleep;

use crate::backend::RamDur;
use crate::member::RamDurMember;
use crate::simulation::disk::on_real_files;
use crate::simulation::network::{address_of, place_of};
use crate::simulation::planted::Planted;
pub use crate::simulation::raft_runtime::RaftRuntime;
use crate::simulation::world::{Place, world};

pub type Syncer<T> = mpsc::UnboundedSender<T>;

pub const fn bound(size: usize) -> usize {
    size / 2048
}

pub struct Listener(pub Place);

impl Listener {
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(address_of(self.0))
    }
}

pub fn attach(Listener(place): Listener, member: Arc<RamDurMember>) {
    member.handle.attach(Attached(Arc::downgrade(&member)));
    world(|world| world.attach(place, member));
}

/// A member and its handle hold each other. This link is weak, so that a crash frees the data folder.
struct Attached(Weak<RamDurMember>);

impl Attached {
    fn backend(&self) -> Option<RamDur> {
        self.0.upgrade().map(RamDur)
    }
}

impl Backend for Attached {
    fn is_ready(&self) -> bool {
        self.backend().is_some_and(|backend| backend.is_ready())
    }

    fn reader(&self) -> Option<Arc<EpochReader>> {
        self.backend()?.reader()
    }

    fn submit(&self, request: Request) -> gmu_runtime::Reply {
        self.backend().map_or_else(|| gmu_runtime::Replies::later().1, |backend| backend.submit(request))
    }

    fn home(&self, key: &Key) -> Option<Home> {
        self.backend()?.home(key)
    }

    fn cluster_version(&self) -> Option<ClusterVersion> {
        self.backend()?.cluster_version()
    }

    fn describe(&self, status: &mut NodeStatus) -> Gauges {
        self.backend().expect("only a running member is described").describe(status)
    }
}

/// The work is one step, and other tasks run before and after it.
pub async fn spawn_blocking<T>(work: impl FnOnce() -> T) -> io::Result<T> {
    wait_for_disk().await;
    let result = on_real_files(work);
    wait_for_disk().await;
    Ok(result)
}

async fn wait_for_disk() {
    match world(|world| world.machines[world.running].disk.delay()) {
        Some(delay) => sleep(delay).await,
        None => tokio::task::yield_now().await,
    }
}

pub fn sync(_: &Database) -> io::Result<()> {
    world(|world| match world.planted {
        Some(Planted::SyncsDoNothing) => Ok(()),
        _ => world.machines[world.running].disk.sync(),
    })
}

pub fn spawn_syncer<T: Send + 'static>(handle: impl Fn(Vec<T>) + Send + 'static) -> io::Result<Syncer<T>> {
    let (syncer, mut requests) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        let mut group = Vec::new();
        while requests.recv_many(&mut group, usize::MAX).await > 0 {
            sleep(world(|world| world.machines[world.running].disk.sync_time())).await;
            handle(std::mem::take(&mut group));
        }
    });
    Ok(syncer)
}

pub struct Channels(Place);

pub struct Connection {
    from: Place,
    to: Place,
}

impl Channels {
    pub fn of(_: &Handle) -> Self {
        Self(world(|world| world.running))
    }

    /// Across a cut link, a call finds an open connection as often as not.
    pub async fn connect(&self, address: &str, _: bool) -> Result<Connection, Error> {
        let (from, to) = (self.0, place_of(address));
        if world(|world| world.is_cut(from, to)) && fastrand::bool() {
            sleep(CONNECT_WITHIN).await;
        } else if world(|world| world.machines[to].member.is_some()) {
            return Ok(Connection { from, to });
        }
        Err(Error::NotServing)
    }

    /// Addresses never change here.
    pub fn note_caller(&self, _: &str, _: IpAddr) {}

    /// No connection outlasts its call.
    pub fn forget_all(&self, _: &str) {}
}

impl Connection {
    pub async fn ask(self, question: Question) -> Result<Reply, Error> {
        world(|world| world.ask(self.from, self.to, question)).await.map_err(|_| Error::Unknown)
    }
}

pub struct Views;

impl Views {
    pub async fn connect(_: &ViewStore) -> anyhow::Result<Self> {
        Ok(Self)
    }

    /// While the store is out of reach, a call may still take effect.
    pub async fn call(&self, call: Call) -> anyhow::Result<Option<Arc<View>>> {
        sleep(world(|world| world.latency())).await;
        let (is_down, stored) = world(|world| {
            let is_down = world.now < world.views_down_until;
            if let Some(view) = call.replacement(world.view.as_ref()).filter(|_| !is_down || fastrand::bool())
            {
                world.view = Some(view);
            }
            (is_down, world.view.clone())
        });
        sleep(world(|world| world.latency())).await;
        if is_down { Err(anyhow::anyhow!("no answer in time")) } else { Ok(stored) }
    }
}
