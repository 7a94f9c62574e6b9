//! How a member meets the rest of its cluster, under any protocol: the intent file, the view store, the peer port and
//! the links of the bus.

pub mod bus;
pub mod connections;
pub mod intent;
pub mod view_store;
