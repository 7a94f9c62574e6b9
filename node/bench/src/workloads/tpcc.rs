//! TPC-C's Order-Status, Payment and New-Order on a key-value store, with one warehouse on each node, or
//! one in all.
//!
//! Order-Status uses the two indexes that a database would have: one finds the customers of a name, and one a
//! customer's last order.

use anyhow::{Result, ensure};
use fastrand::Rng;

use super::{Layout, PlanContext, Rows, Workload, agree, sum, table};
use crate::row::Row;
use crate::site::Tx;

const DISTRICTS: i64 = 10;
/// In each district. A tenth of the standard's, so that many nodes fit in one process.
const CUSTOMERS: i64 = 300;
const NAMESAKES: usize = 3;
const NAMES: i64 = CUSTOMERS / NAMESAKES as i64;
const ITEMS: i64 = 2000;
const BY_NAME_SHARE: f64 = 0.6;

// The fields of a warehouse and a district,
const TAKINGS: usize = 0;
const NEXT_ORDER: usize = 1;
// a customer, whose first field is the name,
const PAID: usize = 1;
const PAYMENTS: usize = 2;
// an order,
const BUYER: usize = 0;
const LINES: usize = 1;
// an item,
const PRICE: usize = 0;
// and its stock.
const QUANTITY: usize = 0;
const ORDERED: usize = 1;

// The sizes of the standard's rows, but for a customer's long text.
const WAREHOUSE_BYTES: usize = 89;
const DISTRICT_BYTES: usize = 95;
const CUSTOMER_BYTES: usize = 155;
const HISTORY_BYTES: usize = 46;
const ORDER_BYTES: usize = 24;
const LINE_BYTES: usize = 54;
const ITEM_BYTES: usize = 82;
const STOCK_BYTES: usize = 306;

pub struct Tpcc {
    /// Its homes are the warehouses.
    layout: Layout,
    read_only_share: f64,
    /// Payment's share of the updates. The rest are New-Order.
    payment_share: f64,
}

pub struct Plan {
    home: usize,
    district: i64,
    customer: i64,
    work: Work,
}

enum Work {
    OrderStatus {
        by_name: bool,
    },
    Payment {
        amount: i64,
    },
    /// Each line's item and quantity.
    NewOrder(Vec<(i64, i64)>),
}

/// The standard's NURand, which favours some numbers.
fn skewed(random: &mut Rng, mask: i64, count: i64) -> i64 {
    (random.i64(0..=mask) | random.i64(0..count)) % count
}

/// How many lines each of the first orders has.
fn first_lines(order: i64) -> i64 {
    5 + order % 11
}

impl Tpcc {
    pub fn new(layout: Layout, read_only_share: f64) -> Self {
        Self { layout, read_only_share, payment_share: 0.5 }
    }

    /// Ruivo and others' mix: 5% Order-Status and 45% Payment. Its rows are spread over all nodes.
    pub fn one_warehouse(Layout { prefix, .. }: Layout) -> Self {
        let layout = Layout { homes: vec![prefix.clone()], prefix };
        Self { layout, read_only_share: 0.05, payment_share: 0.45 / 0.95 }
    }

    async fn order_status(&self, plan: &Plan, by_name: bool, tx: &mut Tx<'_>) -> Result<()> {
        let (at, district, mut customer) = (&self.layout.homes[plan.home], plan.district, plan.customer);
        if by_name {
            let listed = tx.get(&format!("{at}by-name/{district}/{}", customer % NAMES)).await?;
            for place in 0..NAMESAKES {
                tx.get(&format!("{at}c/{district}/{}", listed.field(place))).await?;
            }
            customer = listed.field(NAMESAKES / 2);
        }
        tx.get(&format!("{at}c/{district}/{customer}")).await?;
        let number = tx.get(&format!("{at}last-order/{district}/{customer}")).await?.field(0);
        let order = tx.get(&format!("{at}o/{district}/{number}")).await?;
        for line in 0..order.field(LINES) {
            tx.get(&format!("{at}l/{district}/{number}/{line}")).await?;
        }
        Ok(())
    }

    async fn payment(&self, plan: &Plan, amount: i64, tx: &mut Tx<'_>) -> Result<()> {
        let (at, Plan { district, customer, .. }) = (&self.layout.homes[plan.home], plan);
        tx.add(&format!("{at}w"), &[(TAKINGS, amount)]).await?;
        tx.add(&format!("{at}d/{district}"), &[(TAKINGS, amount)]).await?;
        let payer = tx.add(&format!("{at}c/{district}/{customer}"), &[(PAID, amount), (PAYMENTS, 1)]).await?;
        tx.put(
            &format!("{at}h/{district}/{customer}/{}", payer.field(PAYMENTS)),
            Row::new(&[amount], HISTORY_BYTES),
        )
    }

    async fn new_order(&self, plan: &Plan, lines: &[(i64, i64)], tx: &mut Tx<'_>) -> Result<()> {
        let (at, &Plan { district, customer, .. }) = (&self.layout.homes[plan.home], plan);
        tx.get(&format!("{at}w")).await?;
        tx.get(&format!("{at}c/{district}/{customer}")).await?;
        let number = tx.add(&format!("{at}d/{district}"), &[(NEXT_ORDER, 1)]).await?.field(NEXT_ORDER);
        tx.put(
            &format!("{at}o/{district}/{number}"),
            Row::new(&[customer, lines.len() as i64], ORDER_BYTES),
        )?;
        tx.put(&format!("{at}last-order/{district}/{customer}"), Row::new(&[number], 8))?;
        tx.put(&format!("{at}n/{district}/{number}"), Row::new(&[number], 8))?;
        for (line, &(item, quantity)) in lines.iter().enumerate() {
            let price = tx.get(&format!("{at}i/{item}")).await?.field(PRICE);
            let (key, stock) = (format!("{at}s/{item}"), tx.get(&format!("{at}s/{item}")).await?);
            let restocked = if stock.field(QUANTITY) - quantity < 10 { 91 } else { 0 };
            tx.put(&key, stock.plus(&[(QUANTITY, restocked - quantity), (ORDERED, 1)]))?;
            tx.put(
                &format!("{at}l/{district}/{number}/{line}"),
                Row::new(&[item, quantity * price], LINE_BYTES),
            )?;
        }
        Ok(())
    }

    /// The standard's consistency conditions, as far as these three transactions bear on them. Gives the
    /// number of updates that the warehouse shows.
    fn check_warehouse(rows: &Rows, at: &str) -> Result<i64> {
        let total = |name: &str, field| sum(rows, &format!("{at}{name}"), field);
        let count = |name: &str| table(rows, &format!("{at}{name}")).count() as i64;
        let (old_orders, old_lines) =
            (DISTRICTS * CUSTOMERS, DISTRICTS * (0..CUSTOMERS).map(first_lines).sum::<i64>());
        agree("the districts' takings", total("d/", TAKINGS), total("w", TAKINGS))?;
        agree("the customers' payments", total("c/", PAID), total("w", TAKINGS))?;
        agree("the payments in the history", total("h/", 0), total("w", TAKINGS))?;
        agree("the orders", count("o/"), total("d/", NEXT_ORDER))?;
        agree("the new orders", count("n/"), count("o/") - old_orders)?;
        agree("the order lines", count("l/"), total("o/", LINES))?;
        agree("the lines taken from stock", total("s/", ORDERED), count("l/") - old_lines)?;
        Self::check_last_orders(rows, at)?;
        Ok(count("h/") + count("n/"))
    }

    /// Order-Status cannot check this as it reads: a level that loses updates may give two orders one number.
    fn check_last_orders(rows: &Rows, at: &str) -> Result<()> {
        let field = |key: String, field| {
            rows.binary_search_by(|(found, _)| found.cmp(&key)).ok().map(|place| rows[place].1.field(field))
        };
        for district in 0..DISTRICTS {
            for customer in 0..CUSTOMERS {
                let number = field(format!("{at}last-order/{district}/{customer}"), 0);
                let buyer = number.and_then(|number| field(format!("{at}o/{district}/{number}"), BUYER));
                ensure!(buyer == Some(customer), "an index names another customer's order");
            }
        }
        Ok(())
    }
}

impl Workload for Tpcc {
    type Plan = Plan;

    fn rows(&self, home: usize) -> Rows {
        let Some(at) = self.layout.homes.get(home) else { return Rows::new() };
        let mut random = Rng::with_seed(home as u64);
        let mut rows = vec![(format!("{at}w"), Row::new(&[0], WAREHOUSE_BYTES))];
        for item in 0..ITEMS {
            rows.push((format!("{at}i/{item}"), Row::new(&[random.i64(100..10_000)], ITEM_BYTES)));
            rows.push((format!("{at}s/{item}"), Row::new(&[random.i64(10..=100), 0], STOCK_BYTES)));
        }
        for district in 0..DISTRICTS {
            rows.push((format!("{at}d/{district}"), Row::new(&[0, CUSTOMERS], DISTRICT_BYTES)));
            for name in 0..NAMES {
                let namesakes = Vec::from_iter((name..CUSTOMERS).step_by(NAMES as usize));
                rows.push((format!("{at}by-name/{district}/{name}"), Row::new(&namesakes, 0)));
            }
            for number in 0..CUSTOMERS {
                rows.push((format!("{at}last-order/{district}/{number}"), Row::new(&[number], 8)));
                rows.push((
                    format!("{at}c/{district}/{number}"),
                    Row::new(&[number % NAMES, 0, 0], CUSTOMER_BYTES),
                ));
                rows.push((
                    format!("{at}o/{district}/{number}"),
                    Row::new(&[number, first_lines(number)], ORDER_BYTES),
                ));
                let line = |line| {
                    (
                        format!("{at}l/{district}/{number}/{line}"),
                        Row::new(&[random.i64(0..ITEMS), 0], LINE_BYTES),
                    )
                };
                rows.extend((0..first_lines(number)).map(line));
            }
        }
        rows
    }

    fn reads_from(&self, home: usize) -> Vec<usize> {
        vec![self.layout.step(home, 1)]
    }

    fn plan(&self, random: &mut Rng, PlanContext { home, .. }: PlanContext) -> Plan {
        let work = if random.f64() < self.read_only_share {
            Work::OrderStatus { by_name: random.f64() < BY_NAME_SHARE }
        } else if random.f64() < self.payment_share {
            Work::Payment { amount: random.i64(100..=500_000) }
        } else {
            Work::NewOrder(
                (0..random.usize(5..=15)).map(|_| (skewed(random, 255, ITEMS), random.i64(1..=10))).collect(),
            )
        };
        let (district, customer) = (random.i64(0..DISTRICTS), skewed(random, 127, CUSTOMERS));
        Plan { home: self.layout.visit(self.layout.step(home, 0), 1, random), district, customer, work }
    }

    fn is_update(plan: &Plan) -> bool {
        !matches!(plan.work, Work::OrderStatus { .. })
    }

    async fn run(&self, plan: &Plan, tx: &mut Tx<'_>) -> Result<()> {
        match &plan.work {
            Work::OrderStatus { by_name } => self.order_status(plan, *by_name, tx).await,
            Work::Payment { amount } => self.payment(plan, *amount, tx).await,
            Work::NewOrder(lines) => self.new_order(plan, lines, tx).await,
        }
    }

    fn check(&self, rows: &Rows, updates: i64) -> Result<()> {
        let shown =
            self.layout.homes.iter().map(|at| Self::check_warehouse(rows, at)).sum::<Result<i64>>()?;
        agree("the payments and new orders", shown, updates)
    }
}
