//! Named figures, one for each quarter of the run.

use std::collections::BTreeMap;
use std::fmt;

pub const QUARTERS: usize = 4;

#[derive(Default)]
pub struct Table {
    pub rows: BTreeMap<String, [u64; QUARTERS]>,
}

impl Table {
    pub fn cell(&mut self, row: &str, quarter: usize) -> &mut u64 {
        &mut self.rows.entry(row.to_owned()).or_default()[quarter]
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.rows.iter().try_for_each(|(name, figures)| {
            writeln!(f, "      {name:<36}{}", figures.map(|figure| format!("{figure:>10}")).concat())
        })
    }
}
