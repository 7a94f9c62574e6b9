//! Rounds of faults. In each, one kind strikes, a second overlaps it, and the cluster must then heal.

use std::fs::File;
use std::time::Duration;

use gmu_intent::Strategy;
use rustix::process::Signal;
use tokio::time::sleep;

use crate::cluster::Cluster;
use crate::links::MOST_NODES;
use crate::load::Load;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    KillAll,
    Terminate,
    Pause,
    Split,
    Mute,
    Deafen,
    BlockViewStore,
    Scale,
    Wipe,
    Damage,
}

/// These lose no copy, so any two may overlap.
const HARMLESS: [Fault; 9] = {
    use Fault::*;
    [Kill, KillAll, Terminate, Pause, Split, Mute, Deafen, BlockViewStore, Scale]
};

/// Strikes with every kind once.
pub async fn inflict(cluster: &mut Cluster, load: &Load, seed: u64) {
    let random = &mut fastrand::Rng::with_seed(seed);
    let mut rounds: Vec<Vec<Fault>> =
        HARMLESS.iter().map(|&fault| vec![fault, random.choice(HARMLESS).unwrap()]).collect();
    // Replication covers the loss of one disk only while nothing else is wrong.
    rounds.extend([vec![Fault::Wipe], vec![Fault::Damage]]);
    random.shuffle(&mut rounds);

    for faults in rounds {
        let mut blocked = Vec::new();
        for fault in faults {
            blocked.extend(strike(cluster, fault, random).await);
            // As often shorter than a failover as longer.
            sleep(Duration::from_millis(random.u64(..3500))).await;
        }
        drop(blocked);
        cluster.links.mend();
        for node in 0..cluster.intent.members.len() {
            cluster.signal(node, Signal::CONT);
            cluster.run(node);
        }
        cluster.intent.cache.strategy = random
            .choice([Strategy::None, Strategy::Eager, Strategy::Batch, Strategy::Lazy, Strategy::Adaptive])
            .unwrap();
        cluster.publish();
        cluster.whole().await;
        load.progress().await;
    }
}

async fn strike(cluster: &mut Cluster, fault: Fault, random: &mut fastrand::Rng) -> Option<File> {
    let all: Vec<usize> = (0..cluster.intent.members.len()).collect();
    let victim = all[random.usize(..all.len())];
    println!("{fault:?}, node {victim}");
    match fault {
        Fault::Kill => cluster.end(victim, Signal::KILL).await,
        Fault::KillAll => {
            all.iter().for_each(|&node| cluster.signal(node, Signal::KILL));
            for node in all {
                cluster.end(node, Signal::KILL).await;
            }
        }
        Fault::Terminate => cluster.end(victim, Signal::TERM).await,
        Fault::Pause => cluster.signal(victim, Signal::STOP),
        Fault::Split => {
            cluster.links.cut(&[victim], &all);
            cluster.links.cut(&all, &[victim]);
        }
        Fault::Mute => cluster.links.cut(&[victim], &all),
        Fault::Deafen => cluster.links.cut(&all, &[victim]),
        Fault::BlockViewStore => return cluster.block_view_store(),
        Fault::Scale => cluster.scale(random.usize(2..=MOST_NODES)),
        Fault::Wipe => {
            cluster.end(victim, Signal::KILL).await;
            cluster.wipe(victim);
        }
        Fault::Damage => {
            cluster.end(victim, Signal::KILL).await;
            cluster.damage(victim);
        }
    }
    None
}
