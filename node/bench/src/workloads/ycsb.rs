//! YCSB's A, B, C and F: one record at a time, drawn from a Zipf distribution.

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::{Layout, PlanContext, Rows, Workload, agree, sum};
use crate::row::Row;
use crate::site::Tx;

const RECORDS: usize = 10_000;
const RECORD_BYTES: usize = 1000;
const ZIPF_EXPONENT: f64 = 0.99;

const NUMBER: usize = 0;
const UPDATES: usize = 1;

pub struct Ycsb {
    layout: Layout,
    read_only_share: f64,
    reads_first: bool,
    /// The weight of each record and all before it.
    cumulative: Vec<f64>,
}

pub struct Plan {
    number: usize,
    is_update: bool,
}

impl Ycsb {
    pub fn new(layout: Layout, read_only_share: f64, reads_first: bool) -> Self {
        let weights = (1..=RECORDS).map(|rank| (rank as f64).powf(-ZIPF_EXPONENT));
        let cumulative = weights.scan(0.0, |sum, weight| {
            *sum += weight;
            Some(*sum)
        });
        Self { layout, read_only_share, reads_first, cumulative: cumulative.collect() }
    }

    fn key(&self, number: usize) -> String {
        format!("{}user{number:05}", self.layout.prefix)
    }
}

impl Workload for Ycsb {
    type Plan = Plan;

    fn rows(&self, home: usize) -> Rows {
        let row = |number| (self.key(number), Row::new(&[number as i64, 0], RECORD_BYTES));
        self.layout.share(home, RECORDS).map(row).collect()
    }

    fn reads_from(&self, _: usize) -> Vec<usize> {
        (0..self.layout.homes.len()).collect()
    }

    fn plan(&self, random: &mut Rng, _: PlanContext) -> Plan {
        let drawn = random.f64() * self.cumulative[RECORDS - 1];
        Plan {
            number: self.cumulative.partition_point(|&sum| sum < drawn),
            is_update: random.f64() >= self.read_only_share,
        }
    }

    fn is_update(plan: &Plan) -> bool {
        plan.is_update
    }

    async fn run(&self, plan: &Plan, tx: &mut Tx<'_>) -> Result<()> {
        let key = self.key(plan.number);
        match (plan.is_update, self.reads_first) {
            (false, _) => tx.get(&key).await.map(drop),
            (true, true) => tx.add(&key, &[(UPDATES, 1)]).await.map(drop),
            (true, false) => tx.put(&key, Row::new(&[plan.number as i64, 1], RECORD_BYTES)),
        }
    }

    fn check(&self, rows: &Rows, updates: i64) -> Result<()> {
        ensure!(
            rows.iter().map(|(_, row)| row.field(NUMBER)).eq(0..RECORDS as i64),
            "a record is missing or misplaced"
        );
        let counted = sum(rows, "", UPDATES);
        if self.reads_first {
            return agree("the updates", counted, updates);
        }
        ensure!(
            (updates.min(1)..=updates).contains(&counted),
            "{updates} updates have marked {counted} records"
        );
        Ok(())
    }
}
