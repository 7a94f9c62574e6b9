//! The thesis's Synthetic: very short transactions on random keys of one home.

use anyhow::Result;
use fastrand::Rng;

use super::{Layout, PlanContext, Rows, Workload, agree, sum};
use crate::row::Row;
use crate::site::Tx;

const KEYS: usize = 50_000;
const VALUE_BYTES: usize = 100;
const READS: usize = 4;
const WRITES: usize = 2;

pub struct Synthetic {
    layout: Layout,
    /// In the first and the second half of the measurement.
    read_only_shares: [f64; 2],
    /// In the second half, the neighbour is the home on the other side.
    reverses: bool,
}

pub struct Plan {
    keys: Vec<String>,
    is_update: bool,
}

impl Synthetic {
    pub fn new(layout: Layout, read_only_shares: [f64; 2], reverses: bool) -> Self {
        Self { layout, read_only_shares, reverses }
    }

    fn keys_per_home(&self) -> usize {
        KEYS / self.layout.homes.len()
    }

    fn key(&self, home: usize, number: usize) -> String {
        format!("{}k/{number}", self.layout.homes[home])
    }
}

impl Workload for Synthetic {
    type Plan = Plan;

    fn rows(&self, home: usize) -> Rows {
        (0..self.keys_per_home())
            .map(|number| (self.key(home, number), Row::new(&[0], VALUE_BYTES)))
            .collect()
    }

    fn reads_from(&self, home: usize) -> Vec<usize> {
        vec![self.layout.step(home, 1)]
    }

    fn plan(&self, random: &mut Rng, PlanContext { home, is_late }: PlanContext) -> Plan {
        let steps = if self.reverses && is_late { self.layout.homes.len() - 1 } else { 1 };
        let home = self.layout.visit(home, steps, random);
        let is_update = random.f64() >= self.read_only_shares[usize::from(is_late)];
        let count = if is_update { WRITES } else { READS };
        Plan {
            keys: (0..count).map(|_| self.key(home, random.usize(..self.keys_per_home()))).collect(),
            is_update,
        }
    }

    fn is_update(plan: &Plan) -> bool {
        plan.is_update
    }

    async fn run(&self, plan: &Plan, tx: &mut Tx<'_>) -> Result<()> {
        for key in &plan.keys {
            if plan.is_update {
                tx.add(key, &[(0, 1)]).await?
            } else {
                tx.get(key).await?
            };
        }
        Ok(())
    }

    fn check(&self, rows: &Rows, updates: i64) -> Result<()> {
        agree("the increments", sum(rows, "", 0), updates * WRITES as i64)
    }
}
