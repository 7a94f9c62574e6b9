//! Tells the operator which backups there are, in the form of a GmuBackup's `status.backups`.
//!
//! The operator has no access to the place. The list has times and sizes, but no key and no address.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use gmu_backup::{LISTED, Place, Summary};
use humantime::format_rfc3339_seconds;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;
use tokio::sync::watch;

pub async fn write(file: &Path, place: &Place) -> Result<()> {
    Ok(std::fs::write(file, text_of(&gmu_backup::list(place, LISTED).await?))?)
}

pub fn serve(address: SocketAddr, listing: watch::Receiver<Vec<Summary>>) -> Result<()> {
    let listener = gmu_server::listen(address, "the status")?;
    tokio::spawn(answer(listener, listing));
    Ok(())
}

/// The list fits a socket's buffer, so no reader can hold it up.
async fn answer(listener: TcpListener, listing: watch::Receiver<Vec<Summary>>) {
    loop {
        let mut socket = gmu_server::accept(&listener).await;
        let text = text_of(&listing.borrow());
        // A reader that has gone needs no answer.
        let _ = socket.write_all(text.as_bytes()).await;
    }
}

/// Kubernetes keeps whole seconds. A window is rounded inwards, so that both its ends can be restored.
fn text_of(listing: &[Summary]) -> String {
    let entry = |Summary { place, taken, until, keys, changes, bytes }: &Summary| {
        let time = *taken + Duration::from_nanos(999_999_999);
        json!({
            "name": place.rsplit('/').next(),
            "time": format_rfc3339_seconds(time).to_string(),
            "until": until.map(|until| format_rfc3339_seconds(until.max(time)).to_string()),
            "keys": keys,
            "changes": changes,
            "bytes": bytes,
        })
    };
    Value::from_iter(listing.iter().map(entry)).to_string()
}
