//! What `--against` names: the run's settings with a few changed.

use std::str::FromStr;

use anyhow::Result;
use clap::ValueEnum;
use gmu_bench::Shape;

use crate::choices::{Consistency, RulesFlags, Strategy};

#[derive(Clone, Default)]
pub struct Rival {
    strategy: Option<Strategy>,
    pub level: Option<Consistency>,
    has_no_leases: bool,
    rules: RulesFlags,
    vnodes: Option<u8>,
}

impl Rival {
    pub fn change(&self, shape: Shape) -> Result<Shape> {
        let strategy = self.strategy.map_or(shape.strategy, Into::into);
        let vnodes = self.vnodes.map_or(shape.vnodes, Into::into);
        let leases = shape.leases && !self.has_no_leases;
        Ok(Shape { strategy, leases, vnodes, rules: self.rules.over(shape.rules)?, ..shape })
    }
}

impl FromStr for Rival {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut rival = Self::default();
        for word in text.split('/') {
            let Self { strategy, level, has_no_leases, rules, vnodes } = &mut rival;
            let is_choice = take(strategy, word)
                || take(level, word)
                || take(&mut rules.protocol, word)
                || take(&mut rules.isolation, word)
                || take(&mut rules.multicast, word);
            if let Some(count) = word.strip_prefix("vnodes=") {
                *vnodes = Some(count.parse().map_err(|_| format!("{count:?} is no number of vnodes"))?);
            } else if word == "no-leases" {
                *has_no_leases = true;
            } else if !is_choice {
                let unknown =
                    |_| format!("{word:?} is no strategy, protocol, level, multicast or lock timeout");
                rules.lock_timeout = Some(humantime::parse_duration(word).map_err(unknown)?);
            }
        }
        Ok(rival)
    }
}

fn take<T: ValueEnum>(setting: &mut Option<T>, word: &str) -> bool {
    T::from_str(word, true).map(|value| *setting = Some(value)).is_ok()
}
