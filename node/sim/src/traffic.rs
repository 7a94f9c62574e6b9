//! Counts messages and bytes as a cluster grows, under Synthetic A at a fixed rate on each node.

use std::cell::Cell;
use std::time::Duration;

use futures::future::join_all;
use gmu_engine::message::Traffic;
use gmu_engine::node::NodeId;
use gmu_engine::{
    Conditional, Ending, Error, Event, Freshness, Key, Operation, Options, Session, Transaction, read_once,
};
use gmu_intent::{CacheSettings, Rules, Strategy};

use crate::client::key;
use crate::{Setup, Sim, SimHost};

const KEYS: usize = 50_000;
/// How far on a neighbour is. The very next node may share all of its partitions.
const NEIGHBOUR: usize = 2;
const BETWEEN_TRANSACTIONS: Duration = Duration::from_millis(2);
const WARM_UP: Duration = Duration::from_secs(3);
const MEASURED: Duration = Duration::from_secs(2);

/// What a committed transaction cost, on average.
pub struct Cost {
    /// Messages, besides heartbeats.
    pub messages: f64,
    /// Their bytes.
    pub bytes: f64,
    /// The part of those that is invalidations.
    pub invalidation_bytes: f64,
    /// Heartbeats, which depend on the size of the cluster and not on its load.
    pub heartbeats: f64,
    /// The bytes of the commit protocol, for each update.
    pub update_bytes: f64,
}

/// Runs the workload on a cluster of at least four nodes.
pub fn cost(nodes: usize, rules: Rules, strategy: Strategy) -> Cost {
    let cache = CacheSettings { strategy, ..CacheSettings::default() };
    let sim =
        &Sim::new(Setup { nodes, rules, cache, latency: Duration::from_micros(500), ..Setup::default() });
    sim.run(async {
        sim.settled().await.expect("the cluster forms");
        sim.sleep(Duration::from_secs(1)).await;
        let homes: Vec<Vec<Key>> = join_all((0..nodes).map(|node| fill(sim, node, nodes))).await;
        let (commits, end) = (Cell::new(0), sim.now() + WARM_UP + MEASURED);
        let drivers = (0..nodes)
            .map(|node| drive(sim, node, [&homes[node], &homes[(node + NEIGHBOUR) % nodes]], end, &commits));
        let meter = async {
            sim.sleep(WARM_UP).await;
            commits.set(0);
            sim.counted();
            sim.start_meter();
        };
        futures::join!(join_all(drivers), meter);
        let (meter, commits) = (sim.meter(), commits.get() as f64);
        let per_commit = |counts: [u64; 5]| {
            (counts.iter().sum::<u64>() - counts[Traffic::Control as usize]) as f64 / commits
        };
        let is_update = |event: &Event| *event == Event::Ended { update: true, ending: Ending::Committed };
        let updates = sim.counted().into_iter().filter(is_update).count() as f64;
        Cost {
            update_bytes: meter.bytes[Traffic::Commit as usize] as f64 / updates,
            messages: per_commit(meter.messages),
            bytes: per_commit(meter.bytes),
            invalidation_bytes: meter.bytes[Traffic::Invalidation as usize] as f64 / commits,
            heartbeats: meter.messages[Traffic::Control as usize] as f64 / commits,
        }
    })
}

fn host(sim: &Sim, node: usize) -> SimHost {
    sim.host(node).expect("every node runs")
}

/// Stores a node's keys where the node that visits them has no copy.
async fn fill(sim: &Sim, node: usize, nodes: usize) -> Vec<Key> {
    let view = sim.view().expect("the cluster has formed");
    let holds = |tag: &String, node| {
        NodeId::new(node).is_some_and(|node| view.holders(key(tag).partition()).contains(node))
    };
    let mut tags = (0..10_000).map(|number| format!("{{{node}-{number}}}"));
    let tag = tags
        .find(|tag| holds(tag, node) && !holds(tag, (node + nodes - NEIGHBOUR) % nodes))
        .expect("some partition is placed so");
    let keys: Vec<Key> = (0..KEYS / nodes).map(|number| key(&format!("{tag}{number}"))).collect();
    for keys in keys.chunks(1000) {
        let then = keys.iter().map(|key| Operation::Put(key.clone(), vec![0; 100].into())).collect();
        let request = Conditional { then, ..Conditional::default() };
        request
            .run(&host(sim, node), Freshness::Fresh, &mut Session::default(), None)
            .await
            .expect("nothing fails");
    }
    keys
}

async fn drive(sim: &Sim, node: usize, [own, neighbours]: [&[Key]; 2], end: Duration, commits: &Cell<u64>) {
    let (host, mut random, mut session) =
        (host(sim, node), fastrand::Rng::with_seed(node as u64), Session::default());
    for keys in neighbours.chunks(1000) {
        read_once(host.clone(), keys, Freshness::Fresh, &mut session).await.expect("nothing fails");
    }
    let mut due = sim.now();
    while sim.now() < end {
        let (keys, is_update) = (if random.u8(..4) == 0 { neighbours } else { own }, random.u8(..10) == 0);
        let options =
            Options { freshness: Freshness::Cached, session: session.clone(), ..Options::default() };
        let mut transaction = Transaction::begin(host.clone(), options).await.expect("the node serves");
        let work = async {
            for _ in 0..if is_update { 2 } else { 4 } {
                let key = &keys[random.usize(..keys.len())];
                transaction.get(key).await?;
                is_update.then(|| transaction.put(key.clone(), vec![1; 100].into())).transpose()?;
            }
            transaction.commit(None).await
        };
        let result: Result<_, Error> = work.await;
        commits.set(commits.get() + u64::from(result.is_ok()));
        session.merge(&transaction.session());
        due += BETWEEN_TRANSACTIONS;
        sim.sleep(due.saturating_sub(sim.now())).await;
    }
}
