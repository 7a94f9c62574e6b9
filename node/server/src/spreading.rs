//! Spreads long-lived connections over the nodes, after the cluster has grown or a pod has restarted.
//!
//! A Service picks a pod only when a client connects, so new pods get nothing from clients that keep their connections.
//! A node with more than its share of the requests therefore asks a few connections to move. Each lands on any pod, so
//! it takes several rounds until all are about even.

use std::time::Duration;

use gmu_cluster::bus::rates_of_others;
use gmu_host::Handle;
use gmu_intent::Rebalance;
use tokio::time::{Instant, sleep};

const ROUND: Duration = Duration::from_secs(2);
/// After that the load stays as it is. Clients that are bound to a zone or a pod would otherwise never come to rest.
const ACTIVE_FOR: Duration = Duration::from_secs(300);
/// Nothing moves while every node is this close to the mean.
const TOLERANCE: f64 = 0.2;
/// Nor in a cluster with fewer requests a second on each node.
const LEAST_MEAN: f64 = 10.0;

pub async fn run(handle: Handle) {
    let (mut members, mut changed_at) = (Vec::new(), Instant::now());
    loop {
        sleep(ROUND).await;
        let (flows, status) = (&handle.services().flows, handle.status());
        let mut connections = flows.sample();
        // A pod that restarts is left out of one view, and that lasts for longer than a round.
        let serving = status.view.iter().flat_map(|view| &view.members).filter(|member| member.serving);
        let serving = Vec::from_iter(serving.map(|member| (member.name.clone(), member.partitions)));
        if std::mem::replace(&mut members, serving) != members {
            changed_at = Instant::now();
        }
        let is_member = members.iter().any(|(name, _)| *name == status.name);
        let rebalance = handle.with_intent(|intent| intent.rebalance);
        if rebalance.is_none() || !is_member || changed_at.elapsed() > ACTIVE_FOR {
            continue;
        }
        connections.retain(|(flow, _)| !flow.is_redis || rebalance == Some(Rebalance::All));
        fastrand::shuffle(&mut connections);
        let others = rates_of_others(&handle).await;
        choose(flows.requests_per_second(), &others, connections).iter().for_each(|flow| flow.ask_to_move());
    }
}

/// The connections to move: about half of this node's excess, and none that would only move the excess elsewhere.
fn choose<T>(own: u64, others: &[u64], connections: Vec<(T, f64)>) -> Vec<T> {
    let mean = (own + others.iter().sum::<u64>()) as f64 / (others.len() + 1) as f64;
    let (own, least) = (own as f64, others.iter().copied().min().unwrap_or(own) as f64);
    let is_even = own <= mean * (1.0 + TOLERANCE) && least >= mean * (1.0 - TOLERANCE);
    if mean < LEAST_MEAN || own <= mean || is_even {
        return Vec::new();
    }
    let (mut chosen, mut moved) = (Vec::new(), 0.0);
    for (connection, rate) in connections {
        let is_gain = rate > 0.0 && 1.5 * rate <= own - moved - least;
        if is_gain && (chosen.is_empty() || moved + rate <= (own - mean) / 2.0) {
            chosen.push(connection);
            moved += rate;
        }
    }
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn o22_connections_that_land_at_random_are_even_within_a_minute_and_then_stay() {
        for seed in 0..50 {
            let (mut random, mut counts) = (fastrand::Rng::with_seed(seed), [20, 20, 20, 0, 0, 0]);
            let mut moves = 0;
            for _ in 0..30 {
                let rates = counts.map(|count| count * 100);
                moves = 0;
                for node in 0..6 {
                    let others = [&rates[..node], &rates[node + 1..]].concat();
                    for () in choose(rates[node], &others, vec![((), 100.0); rates[node] as usize / 100]) {
                        counts[node] -= 1;
                        counts[random.usize(..6)] += 1;
                        moves += 1;
                    }
                }
            }
            assert!(moves == 0 && counts.iter().all(|count| (8..=12).contains(count)), "{seed}: {counts:?}");
        }
    }

    #[test]
    fn a_lone_busy_connection_and_a_quiet_cluster_are_left_alone() {
        assert!(choose(1000, &[0, 0], vec![((), 1000.0), ((), 0.0)]).is_empty());
        assert!(choose(20, &[0, 0], vec![((), 1.0); 20]).is_empty());
    }
}
