//! Increments of one hot key, which share rounds at the leader.

use std::time::Duration;

use anyhow::ensure;
use bytes::Bytes;
use gmu_engine::limits::REQUEST_TIMEOUT;
use gmu_engine::{
    Candidate, Commands, Error, Freshness, Host, Key, Retry, RoundResult, Session, Transaction, Work, heat,
};
use gmu_host::Handle;

use super::world::world;

/// An increment that may have committed.
pub struct Increment {
    began: Duration,
    /// The sum that it gave, and when.
    answer: Option<(u64, Duration)>,
    is_refused: bool,
}

fn key() -> Key {
    Key::new(b"counter").unwrap()
}

fn number(bytes: &[u8]) -> u64 {
    str::from_utf8(bytes).unwrap().parse().unwrap()
}

async fn add_one(transaction: &mut Transaction<Handle>) -> Result<u64, Error> {
    let sum = transaction.get(&key()).await?.map_or(0, |stored| number(&stored.value.bytes)) + 1;
    transaction.put(key(), Bytes::from(sum.to_string()).into()).map(|()| sum)
}

/// Every command of a round is an increment.
pub async fn run_in_round(mut transaction: Transaction<Handle>) -> (Transaction<Handle>, Option<Vec<Bytes>>) {
    let sum = add_one(&mut transaction).await.ok();
    (transaction, sum.map(|sum| vec![sum.to_string().into()]))
}

pub async fn increment(host: &Handle) -> Result<(), Error> {
    let index = world(|world| {
        world.history.increments.push(Increment { began: world.now, answer: None, is_refused: false });
        world.history.increments.len() - 1
    });
    let result = in_round_or_alone(host).await;
    world(|world| {
        world.note(|| format!("increment {index} at {}: {result:?}", world.running));
        let increment = &mut world.history.increments[index];
        increment.answer = result.as_ref().ok().map(|&sum| (sum, world.now));
        increment.is_refused = result.as_ref().is_err_and(|error| *error != Error::Unknown);
    });
    result.map(drop)
}

async fn in_round_or_alone(host: &Handle) -> Result<u64, Error> {
    let (mut retry, deadline) = (Retry::new(host, Freshness::Fresh), host.now() + REQUEST_TIMEOUT);
    if fastrand::bool() {
        heat(host, &key());
    }
    loop {
        let commands = Commands { words: vec![vec!["add".into()]], reads: vec![key()], settings: [0; 6] };
        let mut candidate = Candidate::new(key(), true, deadline, deadline + Duration::from_millis(300));
        let shared = candidate.share(host, || Work::Commands(commands), &mut Session::default()).await?;
        if let Some(RoundResult::Replies(replies)) = shared {
            world(|world| world.count("increments in rounds"));
            return Ok(number(&replies[0]));
        }
        let mut transaction = retry.begin(&Session::default()).await?;
        let alone = async {
            let sum = add_one(&mut transaction).await?;
            transaction.commit(None).await.map(|_| sum)
        };
        match alone.await {
            Ok(sum) => return Ok(sum),
            Err(error) => retry.after(error).await?,
        }
    }
}

/// No sum may come twice, go back in time, or count more increments than may have committed by then.
pub fn check(increments: &[Increment]) -> anyhow::Result<()> {
    let mut answered = Vec::from_iter(increments.iter().filter_map(|it| Some((it.answer?, it.began))));
    answered.sort();
    let (mut last_sum, mut last_began) = (0, Duration::ZERO);
    for ((sum, ended), began) in answered {
        let possible = increments.iter().filter(|it| !it.is_refused && it.began <= ended).count() as u64;
        ensure!(sum > last_sum && ended >= last_began, "the counter lost an increment at {sum}");
        ensure!(sum <= possible, "the counter doubled an increment at {sum}");
        (last_sum, last_began) = (sum, last_began.max(began));
    }
    Ok(())
}
