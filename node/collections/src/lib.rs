//! Lists, sets, sorted sets, streams and hashes of any size. `docs/internals/collections.md` has the layout.
//!
//! The user's key holds a *header*, with the roots of one or two counted trees. A small collection fits in those roots.
//! A larger one has *pages* too, each under a hidden key.
//!
//! **The rule:** every change reads and writes the header. So two changes of one collection always conflict, and a
//! snapshot that has a header has exactly the pages that belong to it.
//!
//! To use one, [`Collection::open`] the value that a transaction has read, call its methods with that transaction as
//! their [`Source`], and give the writes of [`Collection::close`] to the transaction. Nothing is written before that,
//! so a command that fails half way leaves no trace.

mod encoding;
pub mod form;
mod hash;
mod header;
mod id;
mod list;
mod set;
mod sorted_set;
mod source;
mod stream;
pub mod sweep;
#[cfg(test)]
mod tests;
mod tree;
mod unordered;

use gmu_engine::{Key, Value};

pub use self::hash::Hash;
pub use self::header::{copy, rename, renumber};
pub use self::id::Id;
pub use self::list::{End, List};
pub use self::set::Set;
pub use self::sorted_set::{Scored, SortedSet};
pub use self::source::Source;
pub use self::stream::{Consumer, Entry, EntryId, Group, Pending, Stream};

/// A key with its new value, or with none if it is deleted.
pub type Write = (Key, Option<Value>);

/// Why an operation on a collection failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The key holds a value of another kind.
    #[error("the key holds a value of another type")]
    WrongKind,
    /// A page is missing or does not fit its header. In a consistent snapshot that never happens.
    #[error("the pages of a collection do not fit its header; delete the key, or restore it from a backup")]
    Damaged,
    /// The transaction has failed, or would pass its limits.
    #[error(transparent)]
    Engine(#[from] gmu_engine::Error),
}

/// What every type of collection can do.
pub trait Collection: Sized {
    /// Opens what a key holds. An absent key gives an empty collection.
    fn open(key: Key, value: Option<Value>) -> Result<Self, Error>;

    /// How many elements it has.
    fn len(&self) -> u64;

    /// Whether it has no element.
    fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The writes that store it, with the deadline that it had. The user's key is the first. An empty collection is
    /// deleted, unless it is a stream.
    fn close(self) -> Vec<Write>;
}
