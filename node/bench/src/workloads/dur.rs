//! The micro-benchmark of the RAM-DUR paper: 90% read two keys, and 10% read and write one. Each home's drivers
//! keep to their own part of the keys.

use anyhow::Result;
use fastrand::Rng;

use super::{Layout, PlanContext, Rows, Workload, agree, sum};
use crate::row::Row;
use crate::site::Tx;

pub const VALUE_BYTES: usize = 1024;
/// Each core's memory limit. An eighth of it is for keys.
pub const CORE_BYTES: u64 = 128 << 20;
const UPDATE_SHARE: f64 = 0.1;

pub struct Dur {
    layout: Layout,
    keys_per_home: usize,
}

pub enum Plan {
    Read([String; 2]),
    Update(String),
}

impl Dur {
    pub fn new(layout: Layout, keys: usize) -> Self {
        Self { keys_per_home: keys / layout.homes.len(), layout }
    }

    fn key(&self, home: usize, number: usize) -> String {
        format!("{}{home}/{number}", self.layout.prefix)
    }
}

impl Workload for Dur {
    type Plan = Plan;

    fn rows(&self, home: usize) -> Rows {
        let mut random = Rng::with_seed(home as u64);
        // Random, because the disk's store compresses.
        let row = |number| {
            let mut bytes = vec![0; VALUE_BYTES];
            random.fill(&mut bytes[size_of::<i64>()..]);
            (self.key(home, number), Row(bytes.into()))
        };
        (0..self.keys_per_home).map(row).collect()
    }

    fn reads_from(&self, home: usize) -> Vec<usize> {
        vec![home]
    }

    fn plan(&self, random: &mut Rng, PlanContext { home, .. }: PlanContext) -> Plan {
        let is_update = random.f64() < UPDATE_SHARE;
        let mut key = || self.key(home, random.usize(..self.keys_per_home));
        if is_update { Plan::Update(key()) } else { Plan::Read([key(), key()]) }
    }

    fn is_update(plan: &Plan) -> bool {
        matches!(plan, Plan::Update(_))
    }

    async fn run(&self, plan: &Plan, tx: &mut Tx<'_>) -> Result<()> {
        match plan {
            Plan::Read([first, second]) => tx.get(first).await.and(tx.get(second).await).map(drop),
            Plan::Update(key) => tx.add(key, &[(0, 1)]).await.map(drop),
        }
    }

    fn check(&self, rows: &Rows, updates: i64) -> Result<()> {
        agree("the keys", rows.len() as i64, (self.keys_per_home * self.layout.homes.len()) as i64)?;
        agree("the increments", sum(rows, "", 0), updates)
    }
}
