//! Views and how they change. `docs/membership.md` gives the rules.

mod audit;
mod barrier;
mod copies;
mod group;
mod ledger;
mod orphans;
mod pace;
mod peers;
mod placement;
mod planner;
mod proposer;
mod reliability;
mod transfer;
mod view;
mod witness;

pub(crate) use self::audit::{Auditor, checksum};
pub(crate) use self::barrier::Barrier;
pub(crate) use self::ledger::Ledger;
pub use self::ledger::Record;
pub(crate) use self::orphans::{Orphan, Orphans};
pub(crate) use self::pace::Pace;
pub(crate) use self::peers::{Peer, Peers, Sender};
pub(crate) use self::proposer::{Outlook, Proposer};
pub(crate) use self::transfer::{Transfer, difference};
pub use self::view::{Goal, GoalNode, LastCopy, Member, Offline, Replicas, StaleCopy, View};
pub(crate) use self::witness::Witness;
