//! The Rust client of gmu. It retries conflicts, moves to another node when one fails, and commits each
//! call at most once.
//!
//! ```no_run
//! # async fn example() -> Result<(), gmu_client::Error> {
//! let client = gmu_client::Client::connect(["127.0.0.1:7400", "127.0.0.1:7404"]).await?;
//! client.put("inbox", "hello").await?;
//!
//! let moved = client
//!     .transact(|tx| async move {
//!         let Some(message) = tx.get("inbox").await? else { return Ok(false) };
//!         tx.delete("inbox")?;
//!         tx.put("archive", message)?;
//!         Ok::<_, gmu_client::Error>(true)
//!     })
//!     .await?;
//! # Ok(())
//! # }
//! ```

mod access;
mod attributes;
#[doc(hidden)] // For gmu's own backups.
pub mod backup;
mod cache;
mod client;
mod conditional;
mod connection;
mod error;
mod id;
mod kept;
mod one_shot;
mod resuming;
mod retries;
mod scan;
mod session;
mod size;
mod stream;
mod transact;
mod transaction;
mod value;
mod watch;

pub use access::Access;
pub use attributes::Attributes;
pub use bytes::Bytes;
pub use cache::CacheStatus;
pub use client::{Client, Freshness};
pub use conditional::{Condition, Conditional, Executed, Operation};
pub use error::{Error, ErrorKind};
#[doc(hidden)]
pub use gmu_intent::NodeStatus;
pub use id::{Outcome, TransactionId};
pub use scan::{Range, Scan};
pub use transaction::Transaction;
pub use value::{Kind, Stored, Version};
pub use watch::{Change, Cursor, Effect, Event, Watch};
