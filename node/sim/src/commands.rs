//! The simulator's stand-in for the Redis front end: a few commands, which run in a round or alone.

use std::time::Duration;

use bytes::Bytes;
use gmu_engine::{
    Candidate, Commands, Error, Freshness, Host, Key, Retry, RoundResult, Session, Stored, Transaction, Work,
    heat,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::SimHost;
use crate::jobs::Change;

const START_WITHIN: Duration = Duration::from_millis(4500);
const ANSWER_WITHIN: Duration = Duration::from_millis(4800);

/// What a client asks to have done with some keys.
#[derive(Serialize, Deserialize)]
pub enum Command {
    /// Adds 1 to a number, and replies with the sum.
    Add,
    /// The same, but then it fails.
    AddAndFail,
    /// The same, but then it waits for a second.
    AddAndStall,
    /// Changes the collections of jobs, and replies with the jobs that it has stored.
    Jobs(Change),
}

impl Command {
    /// Runs it in a round. None if it must run alone.
    pub async fn share<R: DeserializeOwned>(&self, host: &SimHost, keys: &[Key]) -> Result<Option<R>, Error> {
        self.share_as(&mut candidate(host, keys), host, keys).await
    }

    async fn share_as<R: DeserializeOwned>(
        &self,
        candidate: &mut Candidate,
        host: &SimHost,
        keys: &[Key],
    ) -> Result<Option<R>, Error> {
        let work = || {
            Work::Commands(Commands {
                words: vec![vec![encode(self)]],
                reads: keys.to_vec(),
                settings: [0; 6],
            })
        };
        let shared = candidate.share(host, work, &mut Session::default()).await?;
        let Some(RoundResult::Replies(replies)) = shared else { return Ok(None) };
        host.sim.world().totals.commands_in_rounds += 1;
        Ok(Some(decode(&replies[0])))
    }

    /// Runs it as a front end does: in a round if that works, and otherwise alone.
    pub async fn run<R: DeserializeOwned>(&self, host: &SimHost, keys: &[Key]) -> Result<R, Error> {
        let (mut retry, mut candidate) = (Retry::new(host, Freshness::Fresh), candidate(host, keys));
        loop {
            if let Some(reply) = self.share_as(&mut candidate, host, keys).await? {
                return Ok(reply);
            }
            let mut transaction = retry.begin(&Session::default()).await?;
            let alone = async {
                let reply = self.execute(host, keys, &mut transaction).await?;
                transaction.commit(None).await.map(|_| reply)
            };
            match alone.await {
                Ok(reply) => return Ok(decode(&reply)),
                Err(Error::Conflict) => retry.after(Error::Conflict).await.map(|()| heat(host, &keys[0]))?,
                Err(error) => retry.after(error).await?,
            }
        }
    }

    async fn execute(
        &self,
        host: &SimHost,
        keys: &[Key],
        transaction: &mut Transaction<SimHost>,
    ) -> Result<Bytes, Error> {
        match self {
            Self::Add => add_one(transaction, &keys[0]).await,
            Self::AddAndFail => add_one(transaction, &keys[0]).await.and(Err(Error::Misfit)),
            Self::AddAndStall => {
                let sum = add_one(transaction, &keys[0]).await;
                host.sleep(Duration::from_secs(1)).await;
                sum
            }
            Self::Jobs(change) => change.apply(&host.sim, keys, transaction).await.map(|jobs| encode(&jobs)),
        }
    }
}

/// Runs the command that a round has been given, and gives its reply.
pub(crate) async fn run_in_round(
    host: &SimHost,
    commands: &Commands,
    transaction: &mut Transaction<SimHost>,
) -> Result<Bytes, Error> {
    decode::<Command>(&commands.words[0][0]).execute(host, &commands.reads, transaction).await
}

fn candidate(host: &SimHost, keys: &[Key]) -> Candidate {
    let (is_simple, now) = (keys.len() == 1, host.now());
    Candidate::new(keys[0].clone(), is_simple, now + START_WITHIN, now + ANSWER_WITHIN)
}

async fn add_one(transaction: &mut Transaction<SimHost>, key: &Key) -> Result<Bytes, Error> {
    let old = transaction.get(key).await?.map_or(0, |stored: Stored| decode::<u64>(&stored.value.bytes));
    let sum = encode(&(old + 1));
    transaction.put(key.clone(), sum.clone().into()).map(|()| sum)
}

fn encode(value: &impl Serialize) -> Bytes {
    serde_json::to_vec(value).expect("commands and replies have no maps").into()
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> T {
    serde_json::from_slice(bytes).expect("what was encoded decodes")
}
