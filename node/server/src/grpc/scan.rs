//! A scan as a stream of pages, read no faster than the client takes them.

use std::time::Instant;

use futures::stream::BoxStream;
use futures::{StreamExt, stream};
use gmu_engine::Database;
use gmu_host::Handle;
use gmu_proto::v1::{ScanRequest, ScanResponse};
use tonic::Status;

use crate::front::Failure;
use crate::front::entries::Entries;

pub(super) async fn pages(
    handle: Handle,
    database: Database,
    request: ScanRequest,
) -> Result<BoxStream<'static, Result<ScanResponse, Status>>, Failure> {
    let entries = Entries::begin(&handle, database, request).await?;
    Ok(stream::try_unfold((handle, Some(entries)), |(handle, entries)| async move {
        let Some(mut entries) = entries else { return Ok(None) };
        let began = Instant::now();
        let page = entries.next_page().await?;
        handle.services().metrics.observe("scan_page", began.elapsed());
        // The end is a page too, so that even a scan that finds nothing advances the session.
        let (session, goes_on) = (entries.session().to_bytes(), !page.is_empty());
        Ok(Some((ScanResponse { entries: page, session }, (handle, goes_on.then_some(entries)))))
    })
    .boxed())
}
