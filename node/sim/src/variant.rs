//! The protocols and levels that a run can have.

use std::time::Duration;

use gmu_intent::{Isolation, Multicast, Protocol, Rules};

/// A protocol at one level. The seed picks TOM's form and TwoPhase's lock timeout.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[allow(missing_docs, reason = "Rc, Rr and Ws are read committed, repeatable read and the write-skew check")]
pub enum Variant {
    Gmu,
    Score,
    TomRc,
    TomRr,
    TomWs,
    TwoPhaseRc,
    TwoPhaseRr,
    TwoPhaseWs,
    /// Any of them, and changes to others among the faults.
    Changing,
}

impl Variant {
    pub(crate) fn rules(self, random: &mut fastrand::Rng) -> Rules {
        use Isolation::{ReadCommitted, RepeatableRead, WriteSkewCheck};
        let (protocol, isolation) = match self {
            Self::Gmu => return Rules::of(Protocol::Gmu),
            Self::Score => return Rules::of(Protocol::Score),
            Self::TomRc => (Protocol::Tom, ReadCommitted),
            Self::TomRr => (Protocol::Tom, RepeatableRead),
            Self::TomWs => (Protocol::Tom, WriteSkewCheck),
            Self::TwoPhaseRc => (Protocol::TwoPhase, ReadCommitted),
            Self::TwoPhaseRr => (Protocol::TwoPhase, RepeatableRead),
            Self::TwoPhaseWs => (Protocol::TwoPhase, WriteSkewCheck),
            Self::Changing => {
                let all = <Self as clap::ValueEnum>::value_variants();
                return all[random.usize(..all.len())].rules(random);
            }
        };
        let multicast = if random.bool() { Multicast::TwoStep } else { Multicast::ThreeStep };
        let lock_timeout = Duration::from_millis([100, 500, 10_000][random.usize(..3)]);
        Rules { protocol, isolation, multicast, lock_timeout }
    }
}
