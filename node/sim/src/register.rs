//! A key that one client replaces again and again, with the small conditional writes that share rounds.
//!
//! Each write requires the version that the one before it was told. Nobody else writes the key, so a condition fails
//! only if a write was lost, ran twice, was told a wrong version, or committed though it was refused.

use std::time::Duration;

use gmu_engine::{
    Condition, Conditional, Error, Executed, Freshness, Key, Operation, Session, Test, TransactionId, Value,
    VersionId,
};

use crate::{Failure, Sim};

const MOST_TRIES: usize = 500;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(200);

pub(crate) struct Register {
    pub key: Key,
    /// Whether its requests have ids, so that a repeat gets the first one's result.
    has_ids: bool,
    pub writes: u64,
    version: Option<VersionId>,
}

impl Register {
    pub fn new(key: Key, has_ids: bool) -> Self {
        Self { key, has_ids, writes: 0, version: None }
    }

    /// Sends the next write to a node, and then to others until one acknowledges it.
    pub async fn write(&mut self, sim: &Sim, mut node: usize) -> Result<(), Failure> {
        self.writes += 1;
        let (value, mut may_have_committed) = (Value::from(self.writes.to_string()), false);
        for _ in 0..MOST_TRIES {
            match self.send(sim, node, &value).await {
                Ok(Executed { succeeded: true, version, .. }) => self.version = version,
                Ok(Executed { reads, .. }) => match &reads[..] {
                    [Some(found)] if may_have_committed && !self.has_ids && found.value == value => {
                        self.version = Some(found.version)
                    }
                    _ => return Err(Failure::ConditionFailed(self.key.clone())),
                },
                Err(error) => {
                    may_have_committed |= error == Error::Unknown;
                    sim.sleep(PAUSE_AFTER_FAILURE).await;
                    node = sim.anyone();
                    continue;
                }
            }
            return Ok(());
        }
        Err(Failure::NoProgress(format!("a write of {:?} was never acknowledged", self.key)))
    }

    async fn send(&self, sim: &Sim, node: usize, value: &Value) -> Result<Executed, Error> {
        let (host, key) = (sim.host(node).ok_or(Error::NotServing)?, || self.key.clone());
        let test = self.version.map_or(Test::Absent, |version| Test::VersionIn(vec![version]));
        let request = Conditional {
            conditions: vec![Condition { key: key(), test }],
            then: vec![Operation::Put(key(), value.clone())],
            otherwise: vec![Operation::Get(key())],
        };
        let id = TransactionId::new(self.key.as_bytes(), self.writes, Some(&self.key))?;
        let (id, session) = (self.has_ids.then_some(&id), &mut Session::default());
        host.inside(request.run_in_rounds(&host, Freshness::Fresh, session, id)).await
    }
}
