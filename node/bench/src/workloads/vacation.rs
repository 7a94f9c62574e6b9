//! STAMP's Vacation, with reservations only, as in the thesis. Its rows are spread over all nodes.

use anyhow::Result;
use fastrand::Rng;

use super::{Layout, PlanContext, Rows, Workload, agree, sum, table};
use crate::row::Row;
use crate::site::Tx;

/// Cars, flights and rooms.
const KINDS: usize = 3;
const OFFERS: usize = KINDS * 16_384;
const CUSTOMERS: usize = 16_384;
/// The thesis says only that these transactions are of medium size beside TPC-C's.
const QUERIES: usize = 100;
const ROW_BYTES: usize = 32;

const PRICE: usize = 0;
const RESERVED: usize = 1;

const SESSIONS: usize = 0;
const RESERVATIONS: usize = 1;
const BILL: usize = 2;

pub struct Vacation {
    layout: Layout,
    read_only_share: f64,
}

pub struct Plan {
    offers: Vec<usize>,
    /// Who reserves the dearest offer of each kind, unless it only looks.
    customer: Option<usize>,
}

impl Vacation {
    pub fn new(layout: Layout, read_only_share: f64) -> Self {
        Self { layout, read_only_share }
    }

    fn key(&self, table: &str, number: usize) -> String {
        format!("{}{table}/{number}", self.layout.prefix)
    }
}

impl Workload for Vacation {
    type Plan = Plan;

    fn rows(&self, home: usize) -> Rows {
        let mut random = Rng::with_seed(home as u64);
        let offer = |number| (self.key("offer", number), Row::new(&[random.i64(50..=1000), 0], ROW_BYTES));
        let customer = |number| (self.key("customer", number), Row::new(&[0; 3], ROW_BYTES));
        self.layout
            .share(home, OFFERS)
            .map(offer)
            .chain(self.layout.share(home, CUSTOMERS).map(customer))
            .collect()
    }

    fn reads_from(&self, _: usize) -> Vec<usize> {
        (0..self.layout.homes.len()).collect()
    }

    fn plan(&self, random: &mut Rng, _: PlanContext) -> Plan {
        let customer = (random.f64() >= self.read_only_share).then(|| random.usize(..CUSTOMERS));
        Plan { offers: (0..QUERIES).map(|_| random.usize(..OFFERS)).collect(), customer }
    }

    fn is_update(plan: &Plan) -> bool {
        plan.customer.is_some()
    }

    async fn run(&self, plan: &Plan, tx: &mut Tx<'_>) -> Result<()> {
        let mut dearest = [None; KINDS];
        for &offer in &plan.offers {
            let price = tx.get(&self.key("offer", offer)).await?.field(PRICE);
            dearest[offer % KINDS] = dearest[offer % KINDS].max(Some((price, offer)));
        }
        let Some(customer) = plan.customer else { return Ok(()) };
        let (mut reservations, mut bill) = (0, 0);
        for (price, offer) in dearest.into_iter().flatten() {
            tx.add(&self.key("offer", offer), &[(RESERVED, 1)]).await?;
            (reservations, bill) = (reservations + 1, bill + price);
        }
        let changes = [(SESSIONS, 1), (RESERVATIONS, reservations), (BILL, bill)];
        tx.add(&self.key("customer", customer), &changes).await.map(drop)
    }

    fn check(&self, rows: &Rows, updates: i64) -> Result<()> {
        let [offers, customers] =
            &["offer", "customer"].map(|table| format!("{}{table}/", self.layout.prefix));
        let takings = table(rows, offers).map(|offer| offer.field(PRICE) * offer.field(RESERVED)).sum();
        agree("the sessions", sum(rows, customers, SESSIONS), updates)?;
        agree("the reservations", sum(rows, customers, RESERVATIONS), sum(rows, offers, RESERVED))?;
        agree("the bills", sum(rows, customers, BILL), takings)
    }
}
