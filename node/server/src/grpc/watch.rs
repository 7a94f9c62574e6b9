//! A watch as a stream of responses.

use futures::stream::BoxStream;
use futures::{StreamExt, stream};
use gmu_engine::Database;
use gmu_proto::v1::{WatchRequest, WatchResponse};
use prost::Message;
use tonic::Status;

use super::status::failed;
use crate::watches::{Event, Watches};

/// The size past which an event goes on in another response. Many clients take no message over 4 MiB by default.
const RESPONSE_BYTES: usize = 256 << 10;

pub(super) async fn responses(
    watches: &Watches,
    database: Database,
    request: WatchRequest,
) -> Result<BoxStream<'static, Result<WatchResponse, Status>>, Status> {
    let (first, mut rest) = watches.begin(database, request).await.map_err(failed)?;
    let events = stream::iter([Ok(first)]).chain(stream::poll_fn(move |context| rest.poll_recv(context)));
    let responses = events.flat_map(|event| match event {
        Ok(event) => stream::iter(Vec::from_iter(split(event).into_iter().map(Ok))),
        Err(error) => stream::iter(vec![Err(failed(error))]),
    });
    Ok(responses.boxed())
}

fn split(Event { changes, cursor }: Event) -> Vec<WatchResponse> {
    let (mut responses, mut last, mut bytes) = (Vec::new(), WatchResponse::default(), 0);
    for change in changes {
        if bytes >= RESPONSE_BYTES {
            responses.push(std::mem::take(&mut last));
            bytes = 0;
        }
        bytes += change.encoded_len();
        last.changes.push(change);
    }
    responses.push(WatchResponse { cursor: cursor.to_string(), ..last });
    responses
}
