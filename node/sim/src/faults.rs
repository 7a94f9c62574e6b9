//! Random faults. Each seed turns on other kinds, and lets them overlap.

use std::time::Duration;

use futures::channel::oneshot;
use futures::future::{join_all, select};
use gmu_intent::Strategy;

use crate::{Failure, Sim, Variant};

/// All of a run's overlapping faults begin within this time.
const WINDOW_MILLIS: u64 = 4000;
const MOST_NODES: usize = 6;

/// The strategies that a seed picks from. The default is listed twice, to be picked twice as often.
pub const STRATEGIES: [Strategy; 6] = [
    Strategy::Adaptive,
    Strategy::Adaptive,
    Strategy::None,
    Strategy::Eager,
    Strategy::Batch,
    Strategy::Lazy,
];

#[derive(Clone, Copy)]
enum Fault {
    Crash,
    CrashAll,
    Stop,
    Pause,
    Split,
    CutOneWay,
    CutOneLink,
    CutViewStore,
    Scale,
    ChangeReplication,
    ChangeStrategy,
    CutSubscriber,
    ChangeProtocol,
}

const FAULTS: [Fault; 12] = {
    use Fault::*;
    [
        CutSubscriber,
        Crash,
        CrashAll,
        Stop,
        Pause,
        Split,
        CutOneWay,
        CutOneLink,
        CutViewStore,
        Scale,
        ChangeReplication,
        ChangeStrategy,
    ]
};

/// Returns when every fault has ended.
pub async fn inflict(sim: &Sim, variant: Variant) {
    let mut random = sim.world().random.fork();
    let mut kinds: Vec<Fault> =
        (0..random.usize(1..=4)).map(|_| FAULTS[random.usize(..FAULTS.len())]).collect();
    if variant == Variant::Changing {
        kinds.extend([Fault::ChangeProtocol; 2]);
    }
    let faults =
        (0..random.usize(1..=6)).map(|_| strike(sim, kinds[random.usize(..kinds.len())], random.fork()));
    join_all(faults.collect::<Vec<_>>()).await;
}

async fn strike(sim: &Sim, fault: Fault, mut random: fastrand::Rng) {
    sim.sleep(Duration::from_millis(random.u64(..WINDOW_MILLIS))).await;
    mid_commit(sim, &mut random).await;
    let mut nodes: Vec<usize> = (0..sim.world().machines.len()).collect();
    random.shuffle(&mut nodes);
    let (victim, (some, rest)) = (nodes[0], nodes.split_at(random.usize(1..=nodes.len() / 2 + 1)));
    let lasts = sim.sleep(Duration::from_millis(if random.bool() {
        random.u64(..1500)
    } else {
        random.u64(1500..5000)
    }));
    match fault {
        Fault::Crash | Fault::CrashAll => {
            let victims = if matches!(fault, Fault::Crash) { &nodes[..1] } else { &nodes };
            // A power cut under `Async` may lose commits, so that counts as the loss of a disk.
            let is_async = sim.world().setup.is_async;
            victims.iter().for_each(|&node| if is_async { sim.kill(node) } else { sim.cut_power(node) });
            lasts.await;
            for &node in victims {
                sim.start(node);
                sim.sleep(Duration::from_millis(random.u64(..40).pow(2))).await;
            }
        }
        Fault::Stop => {
            sim.stop(victim).await;
            lasts.await;
            sim.start(victim);
        }
        Fault::Pause => {
            sim.pause(victim);
            lasts.await;
            sim.resume(victim);
        }
        Fault::Split => {
            during(lasts, |on| [(some, rest), (rest, some)].iter().for_each(|(a, b)| sim.cut(a, b, on))).await
        }
        Fault::CutOneWay if random.bool() => during(lasts, |on| sim.cut(some, rest, on)).await,
        Fault::CutOneWay => during(lasts, |on| sim.cut(rest, some, on)).await,
        Fault::CutOneLink => during(lasts, |on| sim.cut(&[victim], &nodes[nodes.len() - 1..], on)).await,
        Fault::CutViewStore => {
            let cut_off = if random.bool() { some } else { &nodes };
            during(lasts, |on| sim.cut_view_store(cut_off, on)).await;
        }
        Fault::CutSubscriber => {
            let subscribers = &sim.everyone()[nodes.len()..];
            let is_one_way = random.bool();
            during(lasts, |on| {
                sim.cut(some, subscribers, on);
                (!is_one_way).then(|| sim.cut(subscribers, some, on));
            })
            .await;
            subscribers.iter().filter(|_| random.bool()).for_each(|&subscriber| sim.reconnect(subscriber));
        }
        Fault::Scale => sim.scale(random.usize(1..=MOST_NODES)),
        Fault::ChangeReplication => sim.intend(|intent| intent.goal.replication_factor = random.usize(1..=3)),
        Fault::ChangeProtocol => {
            sim.intend(|intent| intent.goal.rules = Variant::Changing.rules(&mut random))
        }
        Fault::ChangeStrategy => {
            sim.intend(|intent| intent.cache.strategy = STRATEGIES[random.usize(..STRATEGIES.len())])
        }
    }
}

async fn during(lasts: impl Future<Output = ()>, switch: impl Fn(bool)) {
    switch(true);
    lasts.await;
    switch(false);
}

/// In one seed of three, loses all but one copy's worth of disks at once. It first waits until nothing else is wrong,
/// since only then must replication bear that.
pub async fn lose_disks(sim: &Sim) -> Result<(), Failure> {
    let random = &mut sim.world().random.fork();
    if random.u8(..3) > 0 {
        return Ok(());
    }
    let copies = await_full_replication(sim, random).await?;
    let victims = random.choose_multiple(0..sim.world().machines.len(), copies - 1);
    let is_async = sim.world().setup.is_async;
    victims
        .iter()
        .for_each(|&node| if is_async && random.bool() { sim.cut_power(node) } else { sim.wipe(node) });
    sim.sleep(Duration::from_millis(random.u64(..3000))).await;
    victims.iter().for_each(|&node| sim.start(node));
    Ok(())
}

/// Waits for a moment in a commit at which nothing is wrong, and gives the number of copies that each key has.
pub async fn await_full_replication(sim: &Sim, random: &mut fastrand::Rng) -> Result<usize, Failure> {
    let settled_in = || sim.view().map(|view| view.epoch);
    let mut epoch = None;
    let nodes = sim.world().machines.len();
    let has_doubts = || (0..nodes).filter_map(|node| sim.health(node)).any(|it| !it.doubts.is_empty());
    // A view that was proposed during the last fault may still be on its way to the store, and a node that has limped
    // may be about to be left out.
    while epoch != settled_in() || has_doubts() {
        sim.settled().await?;
        epoch = settled_in();
        sim.sleep(Duration::from_millis(800)).await;
        mid_commit(sim, random).await;
    }
    Ok(sim.view().map_or(1, |view| view.partitions[0].in_sync.len()))
}

/// Waits until a commit is under way, or for 300 ms. Most of the time none is, and a fault then tests little.
async fn mid_commit(sim: &Sim, random: &mut fastrand::Rng) {
    let (waiter, seen) = oneshot::channel::<()>();
    sim.world().network.commit_waiters.push(waiter);
    select(seen, Box::pin(sim.sleep(Duration::from_millis(300)))).await;
    let latency = sim.world().setup.latency;
    sim.sleep(latency.mul_f64(random.f64() * 4.0)).await;
}
