//! Finds out which databases have keys.

use anyhow::Result;
use gmu_client::{Client, Range};
use gmu_engine::{Database, Databases};
use gmu_intent::ClusterVersion;

/// Each is asked in a snapshot of its own.
pub async fn databases_in_use(client: &Client) -> Result<Databases> {
    let view = client.status().await?.view;
    let has_more = view.is_some_and(|view| view.cluster_version >= ClusterVersion::SECOND);
    let mut in_use = Vec::new();
    for database in Databases::ALL.iter().take(if has_more { Database::COUNT } else { 1 }) {
        let mut scan = client.in_database(database).scan_in_parts(Range::default().limit(1)).await?;
        in_use.extend(scan.next_page().await?.map(|_| database));
    }
    Ok(in_use.into_iter().collect())
}
