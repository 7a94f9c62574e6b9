//! The commit protocols, their cache and the cluster's membership, as state machines.
//!
//! Nothing here knows of sockets, disks, threads or the wall clock. A driver feeds a [`node::Node`] with
//! messages and time, and carries out what it returns. Front ends run [`Transaction`]s, [`Conditional`]s
//! and [`Scan`]s against the driver's [`Host`]. The server and the simulator are the two drivers.
//!
//! The modules lie in layers, which `docs/internals/architecture.md` lists. Start with [`node`].

mod clock;
mod database;
mod dropped;
pub mod dur;
mod edit;
mod error;
mod feed;
mod filter;
mod ids;
mod io;
mod key;
mod ledger;
pub mod limits;
mod membership;
pub mod message;
pub mod node;
mod pace;
mod protocol;
mod range;
mod reader;
mod receipt;
mod session;
mod sets;
mod store;
pub mod subscriber;
mod time;
mod transaction;
mod value;
mod version;
mod view;

pub use clock::{Freshness, Snapshot, VectorClock};
pub use database::{Census, Count, Database, Databases, NoSuchDatabase};
pub use dropped::{DropLog, Dropped};
pub use edit::{Cause, Edit};
pub use error::{Error, ErrorKind};
pub use feed::Cursor;
pub use filter::Filter;
pub use ids::VersionId;
pub use key::Key;
pub use range::{Bounds, Range};
pub use reader::{Home, Miss};
pub use receipt::TransactionId;
pub use session::Session;
pub use store::{Repacker, Repacking, footprint};
pub use transaction::{
    Attempt, Candidate, Commands, Condition, Conditional, Ending, Event, Evictor, Executed, Follower, Forms,
    Host, Operation, Options, Outcome, Retry, RoundHost, RoundResult, Rounds, Scan, Source, Step, Stretch,
    Test, Transaction, Use, Work, Worker, census, copy_rows, flush, heat, look_up, read_once, reap,
    reap_keys, serve_bundle,
};
pub use value::{Deadline, Kind, Value};
pub use version::{Stored, stored_bytes};
