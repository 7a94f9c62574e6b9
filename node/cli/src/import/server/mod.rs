//! Copies a running Redis or Valkey into a temporary RDB file, which is then imported like any other.
//!
//! It asks for a snapshot, as a replica would. Most hosted services refuse that, and are read key by key instead.

mod address;
mod connection;
mod scanning;
mod snapshot;

use std::{fs::File, time::Duration};

use anyhow::{Context, Result};

pub use self::address::Address;
use self::connection::Connection;
pub use self::connection::Tls;

const SPOOL_FAILED: &str = "cannot write a temporary file; set TMPDIR to a folder with room for the dump";

/// The file, and notes for the user. `timeout` is the longest that the server may be silent.
pub fn copy(address: &Address, tls: &Tls, timeout: Duration) -> Result<(File, Vec<String>)> {
    let (mut file, mut notes) = (tempfile::tempfile().context(SPOOL_FAILED)?, Vec::new());
    let mut connection = Connection::open(address, tls, timeout)?;
    if connection.info("cluster")?.is_ok_and(|info| info.contains("cluster_enabled:1")) {
        notes.push("this is one shard of a Redis Cluster; import from each of the others too".to_owned());
    }
    if let Err(refusal) = snapshot::copy(&mut connection, &mut file)? {
        notes.push(format!(
            "the server gives no snapshot ({refusal}), so its keys were read one by one, each at its own moment, \
             and without its functions"
        ));
        // The first connection has begun to be a replica's.
        scanning::copy(&mut Connection::open(address, tls, timeout)?, address.database, &mut file)?;
    }
    Ok((file, notes))
}
