//! Keeps one stream to each node: a direct one where that works, and otherwise one through an endpoint.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::{Stream, stream};
use gmu_engine::message::{Direction, Envelope};
use gmu_engine::node::{NodeId, NodeSet};
use gmu_engine::subscriber::Input;
use gmu_intent::ClusterVersion;
use gmu_proto::peer::{Opening, Parcel};
use gmu_wire::HANDSHAKE_VERSION;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{Driver, Side, dial};

const MAX_QUEUED_MESSAGES: usize = 16_384;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const LOCATE_RARELY: Duration = Duration::from_secs(30);

/// Asks the endpoints where the nodes are, and again whenever there is reason to think that they moved.
pub async fn locate(driver: Arc<Driver>) {
    let (mut failures, mut complaint) = (0_u32, String::new());
    loop {
        match dial::locate(&driver.options.dialer, driver.endpoint()).await {
            Ok(location) => {
                (failures, complaint) = Default::default();
                driver.location.store(Some(Arc::new(location)));
                driver.members_changed.notify_one();
                sleep(LONGEST_PAUSE).await;
                let _ = timeout(LOCATE_RARELY, driver.may_have_moved.notified()).await;
            }
            Err(error) => {
                let cause = error.root_cause().to_string();
                if cause != std::mem::replace(&mut complaint, cause.clone()) {
                    tracing::info!(endpoint = driver.endpoint(), cause, "cannot locate the nodes");
                }
                driver.endpoint_index.fetch_add(1, Relaxed);
                failures = failures.saturating_add(1);
                sleep(FIRST_PAUSE.saturating_mul(failures).min(LONGEST_PAUSE)).await;
            }
        }
    }
}

/// Runs a link for each member of the view or of the intent.
pub async fn follow_members(driver: Arc<Driver>) {
    let mut links: BTreeMap<NodeId, DropGuard> = BTreeMap::new();
    loop {
        driver.members_changed.notified().await;
        let listed = driver.location.load().as_ref().map_or(0, |location| location.intent.members.len());
        let members = driver.reader.load().as_ref().map(|reader| reader.view().member_set());
        // A node that has left the view may be the first of a new one, and the only one to tell of it.
        let wanted = members.unwrap_or_default() | (0..listed).filter_map(NodeId::new).collect::<NodeSet>();
        links.retain(|&node, _| wanted.contains(node));
        for node in wanted.iter() {
            links.entry(node).or_insert_with(|| {
                let stop = CancellationToken::new();
                tokio::spawn(stop.clone().run_until_cancelled_owned(maintain(driver.clone(), node)));
                stop.drop_guard()
            });
        }
    }
}

async fn maintain(driver: Arc<Driver>, node: NodeId) {
    let mut pause = FIRST_PAUSE;
    loop {
        let direct = match driver.address_of(node) {
            Some(address) => carry(&driver, node, &address, false).await,
            None => false,
        };
        let worked = direct
            || tokio::select! {
                worked = carry(&driver, node, driver.endpoint(), true) => worked,
                () = until_reachable(&driver, node) => true,
            };
        if !worked {
            driver.endpoint_index.fetch_add(1, Relaxed);
            driver.may_have_moved.notify_one();
        }
        pause = if worked { FIRST_PAUSE } else { (pause * 2).min(LONGEST_PAUSE) };
        // A node that returns is wanted at once by the view that admits it.
        let _ = timeout(pause, driver.opened.notified()).await;
    }
}

async fn until_reachable(driver: &Driver, node: NodeId) {
    let mut pause = 2 * LONGEST_PAUSE;
    loop {
        sleep(pause).await;
        if let Some(address) = driver.address_of(node)
            && dial::subscribe(
                &driver.options.dialer,
                &address,
                opening(driver, node, false),
                stream::empty(),
            )
            .await
            .is_ok()
        {
            return;
        }
        driver.may_have_moved.notify_one();
        pause = (pause * 2).min(2 * LOCATE_RARELY);
    }
}

fn opening(driver: &Driver, node: NodeId, may_relay: bool) -> Opening {
    let (cluster_id, to) = (driver.cluster_id().unwrap_or_default(), node.index() as u32);
    Opening {
        wire_version: HANDSHAKE_VERSION,
        newest_version: ClusterVersion::NEWEST.0,
        cluster_id,
        to,
        may_relay,
        only_reads: driver.options.side == Side::Client,
    }
}

/// Returns when the stream has ended, and says whether it had opened.
async fn carry(driver: &Arc<Driver>, node: NodeId, address: &str, may_relay: bool) -> bool {
    let (queue, queued) = mpsc::channel(MAX_QUEUED_MESSAGES);
    let opened = dial::subscribe(
        &driver.options.dialer,
        address,
        opening(driver, node, may_relay),
        parcels(driver.clone(), queued),
    )
    .await;
    let Ok(mut arriving) =
        opened.inspect_err(|error| tracing::debug!(address, "cannot subscribe: {error:#}"))
    else {
        return false;
    };
    let _connected = Connected::new(driver, node, queue, may_relay);
    let count = |traffic, bytes| (driver.options.count_bytes)(Direction::Received, traffic, bytes);
    while let Ok(Some(parcel)) = arriving.message().await
        && let Ok(envelopes) = gmu_wire::decode(&parcel.messages, ClusterVersion::NEWEST, count)
    {
        driver.feed(envelopes.into_iter().map(|envelope| Input::Message(node, envelope)));
    }
    true
}

fn parcels(driver: Arc<Driver>, queued: mpsc::Receiver<Envelope>) -> impl Stream<Item = Parcel> {
    stream::unfold((driver, queued, VecDeque::new()), |(driver, mut queued, mut taken)| async move {
        if taken.is_empty() {
            taken.push_back(queued.recv().await?);
            taken.extend(std::iter::from_fn(|| queued.try_recv().ok()));
        }
        let count = |traffic, bytes| (driver.options.count_bytes)(Direction::Sent, traffic, bytes);
        let parcel =
            Parcel { opening: None, messages: gmu_wire::encode(&mut taken, ClusterVersion::NEWEST, count) };
        Some((parcel, (driver, queued, taken)))
    })
}

/// Tells the engine of the stream's end, also when its task is dropped.
struct Connected<'a>(&'a Driver, NodeId);

impl<'a> Connected<'a> {
    fn new(driver: &'a Driver, node: NodeId, queue: mpsc::Sender<Envelope>, is_relayed: bool) -> Self {
        driver.engine.lock().links.insert(node, (queue, is_relayed));
        driver.feed([if is_relayed { Input::Relayed(node) } else { Input::Connected(node) }]);
        Self(driver, node)
    }
}

impl Drop for Connected<'_> {
    fn drop(&mut self) {
        self.0.engine.lock().links.remove(&self.1);
        self.0.feed([Input::Disconnected(self.1)]);
    }
}
