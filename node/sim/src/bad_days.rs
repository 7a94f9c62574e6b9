//! Faults that the cluster cannot wait out: disks from the past, and failures that do not end.

use std::cell::Cell;
use std::pin::pin;
use std::time::Duration;

use futures::FutureExt;
use futures::future::select;
use gmu_engine::node::{Epoch, NodeId, State, View};
use gmu_engine::{Conditional, Error, Freshness, Key, Operation, Session};
use gmu_intent::DEFAULT_FAILOVER;

use crate::faults::{await_full_replication, lose_disks};
use crate::run::persist;
use crate::{Client, Failure, Sim};

/// How long a cluster may take to find a view that works. The side with the broken links holds back for up to 5.5 s.
const RECOVER_WITHIN: Duration = Duration::from_secs(20);
const SHED_WITHIN: Duration = Duration::from_secs(12);
const STAY_OUT_FOR: Duration = Duration::from_secs(3);

/// Picks one such fault, and returns when it is over.
pub async fn inflict(sim: &Sim) -> Result<(), Failure> {
    let random = &mut sim.world().random.fork();
    match random.u8(..8) {
        0 | 1 => roll_back(sim, random).await,
        2 => cut_for_good(sim, random).await,
        3 => limp_for_good(sim, random).await,
        _ => lose_disks(sim).await,
    }
}

fn view(sim: &Sim) -> std::sync::Arc<View> {
    sim.view().expect("the cluster has formed")
}

fn members(sim: &Sim) -> Vec<usize> {
    view(sim).members.keys().map(|node| node.index()).collect()
}

/// One node gets an earlier copy of its disk, of the same epoch, while the others run or are all down too.
async fn roll_back(sim: &Sim, random: &mut fastrand::Rng) -> Result<(), Failure> {
    // A node that finds no peer to vouch for its disk carries on after `replace_after`, so that must not come soon.
    sim.intend(|intent| intent.replace_after = Duration::from_secs(300));
    let copies = await_full_replication(sim, random).await?;
    let (mut nodes, epoch) = (members(sim), view(sim).epoch);
    let victim = nodes[random.usize(..nodes.len())];
    let changes = || sim.world().machines[victim].disk.changes;
    let (restore, copied_at) = (sim.back_up(victim), changes());
    sim.sleep(Duration::from_millis(random.u64(500..1500))).await;
    // The others need a moment to hear, and store, that the disk has moved on. Until then nobody could tell.
    let has_moved_on = changes() > copied_at;
    sim.sleep(Duration::from_secs(1)).await;
    if copies < 2 || !has_moved_on || view(sim).epoch != epoch {
        return Ok(());
    }
    restore();
    if random.u8(..4) > 0 {
        nodes.iter().for_each(|&node| sim.kill(node));
    }
    random.shuffle(&mut nodes);
    for node in nodes {
        sim.sleep(Duration::from_millis(random.u64(..70).pow(2))).await;
        sim.start(node);
    }
    Ok(())
}

/// Some links stay cut, and later a member dies. Both times the cluster must find a view that works.
async fn cut_for_good(sim: &Sim, random: &mut fastrand::Rng) -> Result<(), Failure> {
    await_full_replication(sim, random).await?;
    let (nodes, mut cuts) = (members(sim), Vec::new());
    for _ in 0..random.usize(1..=3) {
        let [a, b] = [(); 2].map(|()| nodes[random.usize(..nodes.len())]);
        cuts.extend([(a, b), (b, a)].into_iter().take(random.usize(1..=2)).filter(|_| a != b));
    }
    let switch = |is_cut| cuts.iter().for_each(|&(from, to)| sim.cut(&[from], &[to], is_cut));
    let is_linked = || cuts.iter().all(|(a, b)| !members(sim).contains(a) || !members(sim).contains(b));
    switch(true);
    works(sim, RECOVER_WITHIN, "cut links stayed in the view", is_linked).await?;
    let has_other_copies = |&node: &usize| {
        view(sim).partitions.iter().any(|it| it.in_sync.iter().any(|holder| holder.index() != node))
    };
    if let Some(last) = members(sim).pop().filter(has_other_copies) {
        sim.kill(last);
        works(sim, RECOVER_WITHIN, "a dead node stayed in the view, among cut links", is_linked).await?;
        sim.start(last);
    }
    switch(false);
    Ok(())
}

/// A node limps. If every partition has another copy, the rest must go on without it, and keep it out.
async fn limp_for_good(sim: &Sim, random: &mut fastrand::Rng) -> Result<(), Failure> {
    let copies = await_full_replication(sim, random).await?;
    let nodes = members(sim);
    let victim = nodes[random.usize(..nodes.len())];
    let watch = async {
        if copies < 2 {
            sim.sleep(Duration::from_secs(5)).await;
            return Ok(());
        }
        // It may first be left out for a lost heartbeat, and so come back once.
        let last_in = Cell::new(sim.now());
        works(sim, SHED_WITHIN + STAY_OUT_FOR, "a limping node stayed in the view", || {
            members(sim).contains(&victim).then(|| last_in.set(sim.now()));
            sim.now() - last_in.get() >= STAY_OUT_FOR
        })
        .await
    };
    let outcome =
        select(pin!(watch), pin!(sim.limp(victim).map(|never| match never {}))).await.factor_first().0;
    sim.resume(victim);
    // The others doubt it for two more failovers, and may yet leave it out. Only then is the fault over.
    if members(sim).contains(&victim) {
        sim.sleep(2 * DEFAULT_FAILOVER).await;
    }
    outcome
}

/// Waits for a view that meets a condition and whose members all serve, and then commits a write in it.
async fn works(sim: &Sim, span: Duration, what: &str, is_good: impl Fn() -> bool) -> Result<(), Failure> {
    let serves = |node| {
        let health =
            sim.health(node).filter(|health| matches!(health.state, State::Serving | State::CatchingUp));
        health.and_then(|health| health.view).is_some_and(|known| known.epoch == view(sim).epoch)
    };
    let has_data = || view(sim).summary().unavailable < view(sim).partitions.len();
    sim.within(span, what, || is_good() && members(sim).into_iter().all(serves) && has_data()).await?;
    // A key of its own, since a commit that is in doubt with an absent node may hold any of the clients'.
    let is_online = |name: &String| {
        Key::new(name.as_bytes()).is_ok_and(|key| view(sim).replicas(key.partition()).offline.is_none())
    };
    persist(sim, "a write during a lasting fault", async || {
        let key =
            (0..1000).map(|number| format!("probe-{number}")).find(is_online).ok_or(Error::NotServing)?;
        Client::new(sim).update(members(sim)[0], &[], &[&key]).await.map(drop)
    })
    .await
}

/// With two copies, one node stops and another loses its disk. Accepting that loss must give up only what was written
/// in between. Since it loses commits, it comes after the other checks.
pub async fn lose_last_copy(sim: &Sim) -> Result<(), Failure> {
    let random = &mut sim.world().random.fork();
    if random.u8(..4) > 0 || await_full_replication(sim, random).await? != 2 {
        return Ok(());
    }
    let keys = Vec::from_iter(
        (0..40).map(|number| Key::new(format!("kept {number}").as_bytes()).expect("a short key")),
    );
    let run = async |then: Vec<Operation>| {
        let host = sim.host(members(sim)[0]).expect("the members run");
        Conditional { then, ..Conditional::default() }
            .run(&host, Freshness::Fresh, &mut Session::default(), None)
            .await
    };
    let puts = || Vec::from_iter(keys.iter().map(|key| Operation::Put(key.clone(), "value".into())));
    persist(sim, "a write", async || run(puts()).await.map(drop)).await?;
    // A replica that leaves before it has heard the decision does not have the write.
    sim.sleep(Duration::from_secs(2)).await;

    let mut holders = Vec::from_iter(view(sim).holders(keys[0].partition()).iter().map(NodeId::index));
    random.shuffle(&mut holders);
    sim.stop(holders[0]).await;
    sim.sleep(Duration::from_millis(random.u64(..1000))).await;
    sim.wipe(holders[1]);
    holders.iter().for_each(|&node| sim.start(node));
    sim.intend(|intent| intent.accept_data_loss = Some(Epoch(u64::MAX)));
    sim.settled().await?;

    let mut found = Vec::new();
    persist(sim, "a read", async || {
        run(keys.iter().cloned().map(Operation::Get).collect()).await.map(|it| found = it.reads)
    })
    .await?;
    match keys.iter().zip(found).find(|(_, stored)| stored.is_none()) {
        Some((key, _)) => Err(Failure::GaveUpTooMuch(key.as_bytes().escape_ascii().to_string())),
        None => Ok(()),
    }
}
