//! The keys that are used most, as `/v1/top` gives them.

use serde::{Deserialize, Serialize};

/// The busiest keys of the last seconds, each list with the busiest first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Top {
    /// The nodes whose requests it covers.
    pub nodes: Vec<String>,
    /// The members that did not answer.
    pub silent_nodes: Vec<String>,
    /// By reads.
    pub read: Vec<HotKey>,
    /// By writes.
    pub written: Vec<HotKey>,
    /// By the requests that met a conflict, or queued to avoid one.
    pub contended: Vec<HotKey>,
}

/// One key of a list.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct HotKey {
    /// Its database.
    pub database: u8,
    /// Its name. A backslash, a quote and each byte that is not printable ASCII are escaped.
    pub key: String,
    /// An estimate, from a sample.
    pub per_second: f64,
}
