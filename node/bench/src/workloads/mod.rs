//! The workloads. Most read one key at a time, as in the thesis.
//!
//! A *home* is a node with drivers, and the share of the rows that belongs to those drivers. The homes form a ring,
//! and a home's *neighbour* is the next one. This has nothing to do with the home of a hot key.

mod dur;
mod multi_get;
mod radargun;
mod synthetic;
mod tpcc;
mod transfer;
mod vacation;
mod ycsb;

use std::str::FromStr;

use anyhow::{Result, ensure};
use fastrand::Rng;

pub(crate) use self::{
    dur::Dur, multi_get::MultiGet, radargun::Radargun, synthetic::Synthetic, tpcc::Tpcc, transfer::Transfer,
    vacation::Vacation, ycsb::Ycsb,
};
use crate::row::Row;
use crate::site::Tx;

/// The share of transactions that go to the next home instead of their own.
const NEIGHBOUR_SHARE: f64 = 0.25;

/// Every workload.
pub const NAMES: [Name; 19] = [
    Name { text: "tpcc-a", kind: Kind::Tpcc(0.9) },
    Name { text: "tpcc-b", kind: Kind::Tpcc(0.5) },
    Name { text: "tpcc-one", kind: Kind::OneWarehouse },
    Name { text: "radargun-high", kind: Kind::Radargun(1000) },
    Name { text: "radargun-low", kind: Kind::Radargun(100_000) },
    Name { text: "vacation-a", kind: Kind::Vacation(0.9) },
    Name { text: "vacation-b", kind: Kind::Vacation(0.5) },
    Name { text: "synthetic-a", kind: Kind::Synthetic(0.9) },
    Name { text: "synthetic-b", kind: Kind::Synthetic(0.5) },
    Name { text: "synthetic-shift", kind: Kind::Shift([0.9, 0.5]) },
    Name { text: "ycsb-a", kind: Kind::Ycsb(0.5, false) },
    Name { text: "ycsb-b", kind: Kind::Ycsb(0.95, false) },
    Name { text: "ycsb-c", kind: Kind::Ycsb(1.0, false) },
    Name { text: "ycsb-f", kind: Kind::Ycsb(0.5, true) },
    Name { text: "dur-small", kind: Kind::Dur { keys: 10_000, joins: false } },
    Name {
        text: "dur-large",
        kind: Kind::Dur { keys: 4 * dur::CORE_BYTES as usize / dur::VALUE_BYTES, joins: false },
    },
    Name { text: "dur-join", kind: Kind::Dur { keys: 60_000, joins: true } },
    Name { text: "multi-get", kind: Kind::MultiGet },
    Name { text: "transfer", kind: Kind::Transfer },
];

/// Names a workload.
#[derive(Clone, Copy)]
pub struct Name {
    /// As users write it.
    pub text: &'static str,
    pub(crate) kind: Kind,
}

/// A workload and its parameters. Each `f64` is a share of read-only transactions.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Tpcc(f64),
    OneWarehouse,
    /// The number of keys.
    Radargun(usize),
    Vacation(f64),
    Synthetic(f64),
    /// The shares in the first and the second half of the measurement.
    Shift([f64; 2]),
    /// The flag says whether an update reads its key first.
    Ycsb(f64, bool),
    /// `joins` says whether a cache-only vnode joins during the run.
    Dur {
        keys: usize,
        joins: bool,
    },
    MultiGet,
    Transfer,
}

impl Name {
    /// The memory limit of each RAM-DUR core, if the workload sets one.
    pub(crate) fn core_bytes(self) -> Option<u64> {
        matches!(self.kind, Kind::Dur { .. }).then_some(dur::CORE_BYTES)
    }

    pub(crate) fn adds_vnode(self) -> bool {
        matches!(self.kind, Kind::Dur { joins: true, .. })
    }
}

impl FromStr for Name {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        NAMES.into_iter().find(|name| name.text == text).ok_or("there is no such workload")
    }
}

/// The prefixes of a run's keys.
#[derive(Clone)]
pub(crate) struct Layout {
    /// Every key begins with this.
    pub prefix: String,
    /// For each home, `prefix` and then a tag that places keys on the home's node.
    pub homes: Vec<String>,
}

impl Layout {
    fn step(&self, home: usize, steps: usize) -> usize {
        (home + steps) % self.homes.len()
    }

    /// A transaction's own home, or now and then the one that many steps on.
    fn visit(&self, home: usize, steps: usize, random: &mut Rng) -> usize {
        if random.f64() < NEIGHBOUR_SHARE { self.step(home, steps) } else { home }
    }

    /// The numbers below `count` that one home stores, for rows that have no home of their own.
    fn share(&self, home: usize, count: usize) -> impl Iterator<Item = usize> + use<> {
        (home..count).step_by(self.homes.len())
    }
}

/// In the order of their keys, if they come from a scan.
pub(crate) type Rows = Vec<(String, Row)>;

/// Who begins a transaction, and when.
#[derive(Clone, Copy)]
pub(crate) struct PlanContext {
    pub home: usize,
    /// In the second half of the measurement.
    pub is_late: bool,
}

pub(crate) trait Workload: Send + Sync + 'static {
    /// One transaction's inputs, which are the same for each attempt.
    type Plan: Send + Sync;

    /// Whether updates depend on what they read. If so, the invariants hold only from the write-skew check up.
    const READS_WHAT_IT_WRITES: bool = true;

    /// What one home stores at the start.
    fn rows(&self, home: usize) -> Rows;

    /// The homes whose rows this one's drivers read at the start.
    fn reads_from(&self, home: usize) -> Vec<usize>;

    fn plan(&self, random: &mut Rng, turn: PlanContext) -> Self::Plan;

    fn is_update(plan: &Self::Plan) -> bool;

    fn run(&self, plan: &Self::Plan, tx: &mut Tx) -> impl Future<Output = Result<()>> + Send;

    /// The keys of a transaction that is one call.
    fn single_read(&self, _: &Self::Plan) -> Option<&[String]> {
        None
    }

    /// Checks the rows at the end, given how many updates were acknowledged.
    fn check(&self, rows: &Rows, updates: i64) -> Result<()>;
}

/// The rows whose keys begin so. They must be sorted.
fn table<'a>(rows: &'a Rows, start: &str) -> impl Iterator<Item = &'a Row> + use<'a> {
    let rows = &rows[rows.partition_point(|(key, _)| key.as_str() < start)..];
    rows[..rows.partition_point(|(key, _)| key.starts_with(start))].iter().map(|(_, row)| row)
}

fn sum(rows: &Rows, start: &str, field: usize) -> i64 {
    table(rows, start).map(|row| row.field(field)).sum()
}

fn agree(what: &str, found: i64, expected: i64) -> Result<()> {
    ensure!(found == expected, "{what} come to {found}, not {expected}");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first rows pass, and fail with an update that left no trace or with any one table altered.
    fn assert_checked(workload: impl Workload, altered: &[(&str, usize)]) {
        let mut rows: Rows = (0..2).flat_map(|home| workload.rows(home)).collect();
        rows.sort_by(|a, b| a.0.cmp(&b.0));
        workload.check(&rows, 0).unwrap();
        assert!(workload.check(&rows, 1).is_err());
        for &(start, field) in altered {
            let mut rows = rows.clone();
            let (_, row) = rows.iter_mut().find(|(key, _)| key.starts_with(start)).unwrap();
            *row = row.plus(&[(field, 1)]);
            assert!(workload.check(&rows, 0).is_err(), "{start}");
        }
    }

    #[test]
    fn the_checks_notice_a_lost_or_partial_commit() {
        let layout = || Layout { prefix: String::new(), homes: vec!["{0}".to_owned(), "{1}".to_owned()] };
        let tables = [("{1}w", 0), ("{1}d/", 0), ("{1}d/", 1), ("{1}c/", 1), ("{1}o/", 1), ("{1}s/", 1)];
        assert_checked(Tpcc::new(layout(), 0.9), &tables);
        assert_checked(Tpcc::one_warehouse(layout()), &[("w", 0), ("s/", 1), ("last-order/", 0)]);
        assert_checked(Radargun::new(layout(), 10), &[("key", 0)]);
        assert_checked(Transfer(layout()), &[("account/", 0), ("account/", 1)]);
        assert_checked(Dur::new(layout(), 10), &[("1/", 0)]);
        assert_checked(Vacation::new(layout(), 0.9), &[("offer/", 1), ("customer/", 1), ("customer/", 2)]);
        assert_checked(Synthetic::new(layout(), [0.9; 2], false), &[("{1}", 0)]);
        assert_checked(Ycsb::new(layout(), 0.5, true), &[("user", 0), ("user", 1)]);
    }
}
