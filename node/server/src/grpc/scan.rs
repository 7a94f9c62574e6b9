//! A scan as a stream of pages, read no faster than the client takes them.

use std::time::Instant;

use futures::stream::BoxStream;
use futures::{StreamExt, stream};
use gmu_engine::{Scan, Session};
use gmu_host::Handle;
use gmu_proto::v1::scan_response::Entry;
use gmu_proto::v1::{ScanRequest, ScanResponse};
use tonic::Status;

use super::status::failed;
use crate::front::{Failure, wire};

pub(super) async fn pages(
    handle: Handle,
    request: ScanRequest,
) -> Result<BoxStream<'static, Result<ScanResponse, Status>>, Failure> {
    let (freshness, session) = (wire::freshness(request.freshness)?, Session::from_bytes(&request.session)?);
    let scan = Scan::begin(handle.clone(), &request.prefix, freshness, session).await?;
    Ok(stream::try_unfold((handle, Some(scan)), |(handle, scan)| async move {
        let Some(mut scan) = scan else { return Ok(None) };
        let began = Instant::now();
        let page = scan.next_page().await.map_err(failed)?;
        handle.services().metrics.observe("scan_page", began.elapsed());
        // The end is a page too, so that even a scan that finds nothing advances the session.
        let (session, goes_on) = (scan.session().to_bytes(), page.is_some());
        let entries = page.into_iter().flatten();
        let entries = entries
            .map(|(key, stored)| Entry { key: key.as_bytes().into(), stored: Some(wire::stored(stored)) });
        Ok(Some((ScanResponse { entries: entries.collect(), session }, (handle, goes_on.then_some(scan)))))
    })
    .boxed())
}
