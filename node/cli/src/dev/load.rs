//! `gmu dev --load`: a light load through each node, which rises and falls.

use std::time::{Duration, Instant};

use gmu_client::{Client, Error, Freshness};
use tokio::{task::JoinSet, time::sleep};

use super::process::Listing;

const ACCOUNTS: usize = 200;
const WORKERS_PER_NODE: usize = 2;
const WAVE: Duration = Duration::from_secs(30);

/// It stops when the result is dropped.
pub fn start(nodes: &[Listing]) -> JoinSet<()> {
    nodes
        .iter()
        .flat_map(|node| [node.grpc; WORKERS_PER_NODE])
        .map(|address| work(address.to_string()))
        .collect()
}

async fn work(endpoint: String) {
    let Ok(client) = Client::connect([endpoint]).await else { return };
    let (client, began) = (client.with_freshness(Freshness::Cached), Instant::now());
    loop {
        // A failure shows on the status page, and the load goes on when its node is back.
        let _ = if fastrand::u8(..10) == 0 {
            transfer(&client).await
        } else {
            client.get_many(accounts(8)).await.map(drop)
        };
        let phase = began.elapsed().div_duration_f64(WAVE) * std::f64::consts::TAU;
        sleep(Duration::from_secs_f64((8.0 - 5.0 * phase.sin()) / 1000.0)).await;
    }
}

fn accounts(count: usize) -> Vec<String> {
    fastrand::choose_multiple(0..ACCOUNTS, count).iter().map(|number| format!("load/{number}")).collect()
}

async fn transfer(client: &Client) -> Result<(), Error> {
    let keys = &accounts(2);
    client
        .transact(|tx| async move {
            for ((key, value), change) in keys.iter().zip(tx.get_many(keys).await?).zip([-1, 1]) {
                let balance = value.and_then(|value| str::from_utf8(&value).ok()?.parse::<i64>().ok());
                tx.put(key, balance.unwrap_or(0).wrapping_add(change).to_string())?;
            }
            Ok(())
        })
        .await
}
