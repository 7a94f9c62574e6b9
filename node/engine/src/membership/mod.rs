//! Views and how they change. `docs/membership.md` gives the rules.

mod barrier;
mod ledger;
mod orphans;
mod peers;
mod placement;
mod planner;
mod proposer;
mod transfer;
mod view;

pub(crate) use self::barrier::Barrier;
pub(crate) use self::ledger::Ledger;
pub use self::ledger::Record;
pub(crate) use self::orphans::{Orphan, Orphans};
pub(crate) use self::peers::{Peer, Peers, Sender};
pub(crate) use self::proposer::{Outlook, Proposer};
pub(crate) use self::transfer::{Transfer, difference};
pub use self::view::{Goal, GoalNode, LastCopy, Member, Offline, Replicas, View};
