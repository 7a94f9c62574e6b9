//! Transfers between two accounts: one call reads both, and the commit writes them.

use anyhow::Result;
use fastrand::Rng;

use super::{Layout, PlanContext, Rows, Workload, agree, sum};
use crate::row::Row;
use crate::site::Tx;

const ACCOUNTS: usize = 10_000;
const BALANCE: usize = 0;
const PAYMENTS: usize = 1;

pub struct Transfer(pub Layout);

impl Transfer {
    fn key(&self, number: usize) -> String {
        format!("{}account/{number}", self.0.prefix)
    }
}

impl Workload for Transfer {
    type Plan = [String; 2];

    fn rows(&self, home: usize) -> Rows {
        self.0.share(home, ACCOUNTS).map(|number| (self.key(number), Row::new(&[0, 0], 0))).collect()
    }

    fn reads_from(&self, _: usize) -> Vec<usize> {
        Vec::new()
    }

    fn plan(&self, random: &mut Rng, _: PlanContext) -> Self::Plan {
        let payer = random.usize(..ACCOUNTS);
        [payer, (payer + random.usize(1..ACCOUNTS)) % ACCOUNTS].map(|number| self.key(number))
    }

    fn is_update(_: &Self::Plan) -> bool {
        true
    }

    async fn run(&self, keys: &Self::Plan, tx: &mut Tx<'_>) -> Result<()> {
        let rows = tx.get_many(keys).await?;
        tx.put(&keys[0], rows[0].plus(&[(BALANCE, -1), (PAYMENTS, 1)]))?;
        tx.put(&keys[1], rows[1].plus(&[(BALANCE, 1)]))
    }

    fn check(&self, rows: &Rows, updates: i64) -> Result<()> {
        agree("the balances", sum(rows, "", BALANCE), 0)?;
        agree("the payments", sum(rows, "", PAYMENTS), updates)
    }
}
