//! The settings of a cluster, as flags spell them.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Protocol {
    Gmu,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Strategy {
    None,
    Eager,
    Batch,
    Lazy,
    Adaptive,
}

impl From<Strategy> for gmu_intent::Strategy {
    fn from(strategy: Strategy) -> Self {
        match strategy {
            Strategy::None => Self::None,
            Strategy::Eager => Self::Eager,
            Strategy::Batch => Self::Batch,
            Strategy::Lazy => Self::Lazy,
            Strategy::Adaptive => Self::Adaptive,
        }
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Durability {
    Sync,
    Async,
    None,
}

impl From<Durability> for gmu_intent::Durability {
    fn from(durability: Durability) -> Self {
        match durability {
            Durability::Sync => Self::Sync,
            Durability::Async => Self::Async,
            Durability::None => Self::None,
        }
    }
}
