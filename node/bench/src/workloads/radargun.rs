//! Radargun, as Ruivo and others ran it: ten operations on random keys, a tenth of them blind writes, and at
//! least one.

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::{Layout, PlanContext, Rows, Workload, sum};
use crate::row::Row;
use crate::site::Tx;

const OPERATIONS: usize = 10;
const WRITE_SHARE: f64 = 0.1;
const VALUE_BYTES: usize = 1000;

const NUMBER: usize = 0;
const IS_WRITTEN: usize = 1;

pub struct Radargun {
    layout: Layout,
    keys: usize,
}

impl Radargun {
    pub fn new(layout: Layout, keys: usize) -> Self {
        Self { layout, keys }
    }

    fn key(&self, number: usize) -> String {
        format!("{}key{number:06}", self.layout.prefix)
    }
}

impl Workload for Radargun {
    /// Each operation's key, and whether it writes.
    type Plan = [(usize, bool); OPERATIONS];

    const READS_WHAT_IT_WRITES: bool = false;

    fn rows(&self, home: usize) -> Rows {
        let row = |number| (self.key(number), Row::new(&[number as i64, 0], VALUE_BYTES));
        self.layout.share(home, self.keys).map(row).collect()
    }

    fn reads_from(&self, _: usize) -> Vec<usize> {
        (0..self.layout.homes.len()).collect()
    }

    fn plan(&self, random: &mut Rng, _: PlanContext) -> Self::Plan {
        let mut plan = [(); OPERATIONS].map(|()| (random.usize(..self.keys), random.f64() < WRITE_SHARE));
        if plan.iter().all(|&(_, writes)| !writes) {
            plan[random.usize(..OPERATIONS)].1 = true;
        }
        plan
    }

    fn is_update(_: &Self::Plan) -> bool {
        true
    }

    async fn run(&self, plan: &Self::Plan, tx: &mut Tx<'_>) -> Result<()> {
        for &(number, writes) in plan {
            if writes {
                tx.put(&self.key(number), Row::new(&[number as i64, 1], VALUE_BYTES))?;
            } else {
                tx.get(&self.key(number)).await?;
            }
        }
        Ok(())
    }

    fn check(&self, rows: &Rows, updates: i64) -> Result<()> {
        let numbers = rows.iter().map(|(_, row)| row.field(NUMBER));
        ensure!(numbers.eq(0..self.keys as i64), "a key is missing or misplaced");
        let (written, possible) = (sum(rows, "", IS_WRITTEN), updates.min(1)..=updates * OPERATIONS as i64);
        ensure!(possible.contains(&written), "{updates} updates have written {written} keys");
        Ok(())
    }
}
