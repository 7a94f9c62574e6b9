//! How a member meets the rest of its cluster, under any protocol: the intent file, the view store and the peer port.

pub mod connections;
pub mod intent;
pub mod view_store;
