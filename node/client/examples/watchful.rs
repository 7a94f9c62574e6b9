//! Moves money between two accounts and audits them through the client's cache, until standard input ends.
//!
//! `cargo run -p gmu-client --example watchful -- 127.0.0.1:7400`. `e2e/upgrade` builds this file against the last
//! release, so it uses nothing that came later.

use std::time::Duration;

use gmu_client::{Client, Error, Freshness, Transaction};

const ACCOUNTS: [&str; 2] = ["watchful/alice", "watchful/bob"];
const PACE: Duration = Duration::from_millis(20);

async fn balances(tx: &Transaction) -> Result<Vec<i64>, Error> {
    let number = |bytes: &[u8]| String::from_utf8_lossy(bytes).parse().expect("an account holds a number");
    Ok(tx.get_many(ACCOUNTS).await?.iter().map(|value| value.as_deref().map_or(0, number)).collect())
}

async fn transfer(tx: Transaction) -> Result<i64, Error> {
    let before = balances(&tx).await?;
    tx.put(ACCOUNTS[0], (before[0] - 1).to_string())?;
    tx.put(ACCOUNTS[1], (before[1] + 1).to_string())?;
    Ok(before[1] + 1)
}

#[tokio::main]
async fn main() -> Result<(), Error> {
    let client = Client::connect(std::env::args().skip(1)).await?.with_cache(1 << 20);
    let auditor = client.with_freshness(Freshness::Cached);
    let input = std::thread::spawn(|| std::io::copy(&mut std::io::stdin(), &mut std::io::sink()));
    let mut transfers = 0;
    while !input.is_finished() {
        let moved = client.transact(transfer).await?;
        transfers += 1;
        for _ in 0..3 {
            let seen = auditor.read_only(|tx| async move { balances(&tx).await }).await?;
            assert_eq!(seen, [-moved, moved], "an audit must see this session's last transfer, whole");
        }
        tokio::time::sleep(PACE).await;
    }
    println!("{transfers} transfers, {:?}", client.cache_status());
    Ok(())
}
