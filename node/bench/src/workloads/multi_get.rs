//! Ten keys in one call, as Redis's `MGET` reads them.

use anyhow::Result;
use fastrand::Rng;

use super::{Layout, PlanContext, Rows, Workload, agree, sum};
use crate::row::Row;
use crate::site::Tx;

const KEYS: usize = 1000;
const KEYS_PER_READ: usize = 10;
const VALUE_BYTES: usize = 100;

pub struct MultiGet {
    keys: Vec<String>,
}

impl MultiGet {
    pub fn new(layout: &Layout) -> Self {
        Self { keys: (0..KEYS).map(|number| format!("{}{number}", layout.prefix)).collect() }
    }
}

impl Workload for MultiGet {
    /// The first key.
    type Plan = usize;

    fn rows(&self, home: usize) -> Rows {
        self.keys.iter().filter(|_| home == 0).map(|key| (key.clone(), Row::new(&[1], VALUE_BYTES))).collect()
    }

    fn reads_from(&self, _: usize) -> Vec<usize> {
        vec![0]
    }

    fn plan(&self, random: &mut Rng, _: PlanContext) -> usize {
        random.usize(..=KEYS - KEYS_PER_READ)
    }

    fn is_update(_: &usize) -> bool {
        false
    }

    async fn run(&self, first: &usize, tx: &mut Tx<'_>) -> Result<()> {
        for key in &self.keys[*first..][..KEYS_PER_READ] {
            tx.get(key).await?;
        }
        Ok(())
    }

    fn single_read(&self, first: &usize) -> Option<&[String]> {
        Some(&self.keys[*first..][..KEYS_PER_READ])
    }

    fn check(&self, rows: &Rows, _: i64) -> Result<()> {
        agree("the rows", sum(rows, "", 0), KEYS as i64)
    }
}
