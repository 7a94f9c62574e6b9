//! Views and how they change. `docs/internals/membership.md` gives the rules.

mod audit;
mod barrier;
mod copies;
mod group;
mod peers;
mod placement;
mod planner;
mod proposer;
mod reliability;
mod sizes;
mod transfer;
mod witness;

pub(crate) use self::audit::{Auditor, checksum};
pub(crate) use self::barrier::Barrier;
pub(crate) use self::peers::{Peers, Sender};
pub(crate) use self::proposer::{Outlook, Proposer};
pub(crate) use self::sizes::holdings_of;
pub(crate) use self::transfer::{Transfer, difference};
pub(crate) use self::witness::Witness;
