//! The sending end of a *lane*: one of a link's two streams, each on a connection of its own.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use futures::{Stream, StreamExt, stream};
use gmu_cluster::connections::{PONG_WITHIN, connect};
use gmu_engine::message::{Direction, Envelope};
use gmu_host::Metrics;
use gmu_intent::ClusterVersion;
use gmu_proto::peer::peer_client::PeerClient;
use gmu_proto::peer::{Frame, Hello};
use gmu_runtime::Mailbox;
use gmu_transport::Dialer;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

const MAX_QUEUED_MESSAGES: usize = 65_536;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// Where a peer may be.
#[derive(Clone, Default)]
pub struct Addresses {
    /// From the intent.
    pub listed: Option<String>,
    /// Where it last called from. This is known before DNS or the intent has caught up with a new pod.
    pub called_from: Option<SocketAddr>,
}

pub struct Lane {
    dialer: Dialer,
    queue: Mailbox<Envelope>,
}

impl Lane {
    pub fn new(dialer: Dialer) -> Self {
        Self { dialer, queue: Mailbox::default() }
    }

    pub fn push(&self, envelope: Envelope) {
        if self.queue.waiting() < MAX_QUEUED_MESSAGES {
            self.queue.push(envelope, true);
        }
    }

    /// Connects, and connects again, for as long as the peer is listed or has messages waiting.
    pub async fn maintain(
        self: Arc<Self>,
        hello: Hello,
        mut addresses: watch::Receiver<Addresses>,
        metrics: Arc<Metrics>,
    ) {
        let (mut failures, mut complaint) = (0_u32, String::new());
        loop {
            let known = addresses.borrow_and_update().clone();
            if known.listed.is_none() && self.queue.waiting() == 0 {
                self.queue.filled().await;
                continue;
            }
            let began = Instant::now();
            let moved = |now: &Addresses| known.called_from.is_some() && now.called_from != known.called_from;
            let mut watcher = addresses.clone();
            let ended = tokio::select! {
                ended = self.carry(known.choose(failures), &hello, &metrics) => ended,
                _ = watcher.wait_for(moved) => {
                    failures = 0;
                    continue;
                }
            };
            // What was queued for a dead connection is stale by the time there is a new one.
            self.queue.take(&mut VecDeque::new());
            failures = if began.elapsed() > 2 * PONG_WITHIN { 0 } else { failures + 1 };
            let cause = ended.err().map(|error| error.root_cause().to_string()).unwrap_or_default();
            if cause != complaint && failures % 2 == 1 {
                tracing::info!(peer = hello.to, cause, "no link to a peer");
                complaint = cause;
            }
            if timeout((FIRST_PAUSE * (failures + 1)).min(LONGEST_PAUSE), addresses.changed()).await.is_ok() {
                failures = 0;
            }
        }
    }

    async fn carry(
        self: &Arc<Self>,
        address: Option<String>,
        hello: &Hello,
        metrics: &Arc<Metrics>,
    ) -> anyhow::Result<()> {
        let channel = connect(&self.dialer, address.context("its address is not known yet")?).await?;
        // The connection's own task polls the stream, and must stop taking messages when this one gives up.
        let given_up = CancellationToken::new();
        let frames = self
            .clone()
            .frames(hello.clone(), metrics.clone())
            .take_until(given_up.clone().cancelled_owned());
        let _guard = given_up.drop_guard();
        PeerClient::new(channel).link(frames).await?;
        Ok(())
    }

    /// Each frame takes all that was queued while the one before was on its way.
    fn frames(self: Arc<Self>, hello: Hello, metrics: Arc<Metrics>) -> impl Stream<Item = Frame> {
        let rest =
            stream::unfold((self, metrics, VecDeque::new()), |(lane, metrics, mut taken)| async move {
                while taken.is_empty() {
                    lane.queue.filled().await;
                    lane.queue.take(&mut taken);
                }
                let frame = Frame {
                    hello: None,
                    messages: gmu_wire::encode(
                        &mut taken,
                        ClusterVersion::NEWEST,
                        metrics.byte_counter(Direction::Sent),
                    ),
                };
                Some((frame, (lane, metrics, taken)))
            });
        stream::iter([Frame { hello: Some(hello), ..Frame::default() }]).chain(rest)
    }
}

impl Addresses {
    /// Each in turn, the one that it called from first.
    pub fn choose(&self, failures: u32) -> Option<String> {
        let (called_from, listed) =
            (self.called_from.map(|address| address.to_string()), self.listed.clone());
        if failures.is_multiple_of(2) { called_from.or(listed) } else { listed.or(called_from) }
    }
}
