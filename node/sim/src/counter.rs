//! One key that clients on all nodes increment, and the check that no increment is lost or doubled.

use std::cell::RefCell;
use std::time::Duration;

use gmu_engine::{Error, Key};

use crate::run::persist;
use crate::{Command, Failure, Sim};

/// A key that holds a number, and what its clients were told.
pub struct Counter<'a> {
    /// Its cluster.
    pub sim: &'a Sim,
    /// Its key.
    pub key: Key,
    /// When each increment began and ended, and its result. Those that failed for certain are left out.
    history: RefCell<Vec<(Duration, Duration, Option<u64>)>>,
}

impl<'a> Counter<'a> {
    /// The key must be absent.
    pub fn new(sim: &'a Sim, key: Key) -> Self {
        Self { sim, key, history: RefCell::default() }
    }

    /// Sends one increment to a node, and gives the sum.
    pub async fn increment(&self, node: usize) -> Result<u64, Error> {
        let (began, host) = (self.sim.now(), self.sim.host(node).ok_or(Error::NotServing)?);
        let result = host.inside(Command::Add.run(&host, std::slice::from_ref(&self.key))).await;
        if let Ok(_) | Err(Error::Unknown) = result {
            self.history.borrow_mut().push((began, self.sim.now(), result.clone().ok()));
        }
        result
    }

    /// How many increments were acknowledged.
    pub fn acknowledged(&self) -> usize {
        self.history.borrow().iter().filter(|(.., sum)| sum.is_some()).count()
    }

    /// Increments it a last time. The results must then be those of one increment after another, in an order that fits
    /// their times.
    pub async fn check(&self) -> Result<(), Failure> {
        self.sim.settled().await?;
        persist(self.sim, "an increment", async || self.increment(0).await.map(drop)).await?;
        let history = self.history.borrow();
        let mut known =
            Vec::from_iter(history.iter().filter_map(|&(began, ended, sum)| Some((sum?, began, ended))));
        known.sort();
        let (mut previous, mut latest_start) = (0, Duration::ZERO);
        for (sum, began, ended) in known {
            if sum == previous || ended < latest_start {
                return Err(Failure::IncrementLost(sum));
            }
            (previous, latest_start) = (sum, latest_start.max(began));
        }
        match history.last() {
            Some(&(.., last)) if last != Some(previous) => Err(Failure::IncrementLost(previous)),
            _ if previous > history.len() as u64 => Err(Failure::IncrementDoubled),
            _ => Ok(()),
        }
    }
}
