//! The settings of a cluster, as flags spell them.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use gmu_intent::Rules;

#[derive(Clone, Default, PartialEq, clap::Args)]
pub struct RulesFlags {
    /// The commit protocol [default: gmu]
    #[arg(long, ignore_case = true)]
    pub protocol: Option<Protocol>,
    /// The isolation level; tom and two-phase offer the first three [default: the stored one if
    /// the protocol offers it, else its strongest]
    #[arg(long, ignore_case = true)]
    pub isolation: Option<Isolation>,
    /// The form of tom's multicast [default: three-step]
    #[arg(long, ignore_case = true)]
    pub multicast: Option<Multicast>,
    /// How long two-phase waits for a lock [default: 10s]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    pub lock_timeout: Option<Duration>,
}

impl RulesFlags {
    /// Another protocol keeps the old level if it offers it.
    pub fn over(&self, old: Rules) -> Result<Rules> {
        let protocol = self.protocol.map_or(old.protocol, Into::into);
        let kept = Some(old.isolation).filter(|level| protocol.levels().contains(level));
        let lock_timeout = self.lock_timeout.unwrap_or(old.lock_timeout);
        ensure!(
            (Duration::from_millis(1)..=Rules::LONGEST_LOCK_TIMEOUT).contains(&lock_timeout),
            "the lock timeout must be from 1ms to {:?}",
            Rules::LONGEST_LOCK_TIMEOUT
        );
        let multicast = self.multicast.map_or(old.multicast, Into::into);
        Ok(Rules { multicast, lock_timeout, ..Rules::of(protocol) }
            .at(self.isolation.map(Into::into).or(kept))?)
    }
}

/// Declares the flag's spelling of one of the intent's enums.
macro_rules! choice {
    ($name:ident: $($variant:ident),+) => {
        #[derive(Clone, Copy, PartialEq, ValueEnum)]
        pub enum $name {
            $(#[value(alias = stringify!($variant))] $variant),+
        }

        impl From<$name> for gmu_intent::$name {
            fn from(choice: $name) -> Self {
                match choice {
                    $($name::$variant => Self::$variant),+
                }
            }
        }
    };
}

choice!(Protocol: Gmu, Score, Tom, TwoPhase, RamDur);
choice!(Isolation: ReadCommitted, RepeatableRead, WriteSkewCheck, UpdateSerializable, Serializable);
choice!(Multicast: TwoStep, ThreeStep);
choice!(Strategy: None, Eager, Batch, Lazy, Adaptive);
choice!(Durability: Sync, Async, None);
choice!(Eviction: None, Volatile, All);

/// How recent a snapshot must be.
#[derive(Clone, Copy, ValueEnum)]
pub enum Consistency {
    /// It has every acknowledged commit
    Fresh,
    /// It may come from a cache, within the staleness bound
    Cached,
}

impl From<Consistency> for gmu_bench::Freshness {
    fn from(consistency: Consistency) -> Self {
        match consistency {
            Consistency::Fresh => Self::Fresh,
            Consistency::Cached => Self::Cached,
        }
    }
}
