//! What a member takes from outside: the network, the view store, threads, and syncs of the disk.
//!
//! This crate's tests have `simulation/outside.rs` in its place, and so run all the rest of a member as it ships. For a
//! seed to repeat exactly, the rest reads the time from tokio or `gmu_runtime::clock`, and each `select!` is `biased`.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, mpsc};

use fjall::{Database, PersistMode};
use gmu_cluster::connections::serve_routes;
pub use gmu_cluster::view_store::Client as Views;
use gmu_proto::peer::ram_dur_server::RamDurServer;
use gmu_proto::peer::{Question, Reply, ram_dur_server};
use gmu_wire::MAX_FRAME_BYTES;
pub use openraft::impls::TokioRuntime as RaftRuntime;
pub use tokio::net::TcpListener as Listener;
pub use tokio::task::spawn_blocking;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use crate::backend::RamDur;
pub use crate::channels::Channels;
use crate::member::RamDurMember;
use crate::service;

const CALLS_PER_CONNECTION: u32 = 16_384;

/// The way to the thread of [`spawn_syncer`].
pub type Syncer<T> = mpsc::Sender<T>;

/// Marks a size that the simulation shrinks, so that its short runs reach it.
pub const fn bound(size: usize) -> usize {
    size
}

/// Lets other members and the front ends call a member.
pub fn attach(listener: Listener, member: Arc<RamDurMember>) {
    let handle = member.handle.clone();
    let service = RamDurServer::new(Service(member.clone())).max_decoding_message_size(MAX_FRAME_BYTES);
    let routes = Routes::new(service).add_service(gmu_cluster::bus::service(handle.clone()));
    tokio::spawn(serve_routes(listener, routes, CALLS_PER_CONNECTION, handle.clone()));
    handle.attach(RamDur(member));
}

/// Returns when all earlier writes will outlast a power cut.
pub fn sync(database: &Database) -> io::Result<()> {
    database.persist(PersistMode::SyncData).map_err(io::Error::other)
}

/// Starts a thread that handles requests in groups. All that arrive while it handles one group go into the next.
pub fn spawn_syncer<T: Send + 'static>(handle: impl Fn(Vec<T>) + Send + 'static) -> io::Result<Syncer<T>> {
    let (syncer, requests) = mpsc::channel();
    std::thread::Builder::new().name("gmu-syncer".to_owned()).spawn(move || {
        while let Ok(first) = requests.recv() {
            handle([first].into_iter().chain(requests.try_iter()).collect());
        }
    })?;
    Ok(syncer)
}

struct Service(Arc<RamDurMember>);

#[tonic::async_trait]
impl ram_dur_server::RamDur for Service {
    async fn ask(&self, request: Request<Question>) -> Result<Response<Reply>, Status> {
        let caller = request.extensions().get::<SocketAddr>().copied();
        service::respond(&self.0, request.into_inner(), caller).await.map(Response::new)
    }
}
