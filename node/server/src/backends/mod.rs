//! The back ends of every protocol but RAM-DUR.

mod cache;
mod storage;

pub use self::cache::CacheMember;
pub use self::storage::StorageNode;
