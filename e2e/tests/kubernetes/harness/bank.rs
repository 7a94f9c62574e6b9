//! The transactions of the load, and what every snapshot of them must show.
//!
//! A transfer also counts itself in its teller's key, so that a lost or repeated commit shows.

use gmu_client::{Client, Error, Transaction};

pub const TELLERS: usize = 4;
/// Few enough for transfers to conflict.
const ACCOUNTS: usize = 32;
const OPENING_BALANCE: i64 = 1000;

fn account(number: usize) -> String {
    format!("bank/account/{number}")
}

fn teller(number: usize) -> String {
    format!("bank/teller/{number}")
}

#[derive(Debug)]
pub enum Failure {
    Request(Error),
    /// The store answered, and the answer is wrong.
    Anomaly(String),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Request(error)
    }
}

pub async fn open(client: &Client) -> Result<(), Error> {
    let open = |tx: Transaction| async move {
        (0..ACCOUNTS).try_for_each(|number| tx.put(account(number), OPENING_BALANCE.to_string()))?;
        (0..TELLERS).try_for_each(|number| tx.put(teller(number), "0"))
    };
    client.transact(open).await
}

pub async fn transfer(client: &Client, by: usize) -> Result<(), Failure> {
    let from = fastrand::usize(..ACCOUNTS);
    let to = (from + fastrand::usize(1..ACCOUNTS)) % ACCOUNTS;
    let amount = fastrand::i64(1..100);
    let keys = &[account(from), account(to), teller(by)];
    let transfer = |tx: Transaction| async move {
        let values = read(&tx, keys).await?;
        for ((key, value), change) in keys.iter().zip(values).zip([-amount, amount, 1]) {
            tx.put(key, (value + change).to_string())?;
        }
        Ok(())
    };
    client.transact(transfer).await
}

/// Checks the total in one snapshot, and returns how many transfers of each teller it holds. In two
/// steps, the snapshot has to last from one request to the next.
pub async fn audit(client: &Client, in_two_steps: bool) -> Result<Vec<i64>, Failure> {
    let keys: Vec<_> = (0..ACCOUNTS).map(account).chain((0..TELLERS).map(teller)).collect();
    let (first, rest) = keys.split_at(if in_two_steps { fastrand::usize(1..ACCOUNTS) } else { 0 });
    let audit = |tx: Transaction| async move {
        let values = [read(&tx, first).await?, read(&tx, rest).await?].concat();
        let (balances, counts) = values.split_at(ACCOUNTS);
        match balances.iter().sum::<i64>() - OPENING_BALANCE * ACCOUNTS as i64 {
            0 => Ok(counts.to_vec()),
            error => Err(Failure::Anomaly(format!("the total is off by {error}: {balances:?}"))),
        }
    };
    client.read_only(audit).await
}

async fn read(tx: &Transaction, keys: &[String]) -> Result<Vec<i64>, Failure> {
    let values = keys.iter().zip(tx.get_many(keys).await?);
    let numbers = values.map(|(key, value)| {
        let number = value.as_ref().and_then(|bytes| str::from_utf8(bytes).ok()?.parse().ok());
        number.ok_or_else(|| Failure::Anomaly(format!("{key} holds {value:?}")))
    });
    numbers.collect()
}
