//! `GET /v1/watch`: server-sent events.

use std::convert::Infallible;

use axum::Extension;
use axum::http::request::Parts;
use axum::response::sse::{self, Sse};
use axum::response::{IntoResponse, Response};
use futures::{StreamExt, stream};
use gmu_engine::Error;
use gmu_proto::v1::WatchRequest;
use serde_json::{Value, json};

use super::call::Parameters;
use super::error::HttpError;
use crate::front::Caller;
use crate::watches::{Event, Watches};

pub(super) async fn watch(
    Extension(watches): Extension<Watches>,
    head: Parts,
) -> Result<Response, HttpError> {
    let (first, mut rest) = watches.begin(Caller::of(&head.extensions).database, request_of(&head)?).await?;
    let events = stream::iter([Ok(first)]).chain(stream::poll_fn(move |context| rest.poll_recv(context)));
    let events = events.map(|event| Ok::<_, Infallible>(event.map_or_else(failure, changes)));
    // The header keeps nginx from holding events back.
    Ok(([("x-accel-buffering", "no")], Sse::new(events)).into_response())
}

fn request_of(head: &Parts) -> Result<WatchRequest, HttpError> {
    let mut query = Parameters::of(head, &["prefix", "key", "from"])?;
    // A browser that connects again repeats the query, and adds this header.
    let last = head.headers.get("last-event-id").map(|id| id.as_bytes().to_vec()).filter(|id| !id.is_empty());
    let from =
        String::from_utf8(last.or(query.take("from")).unwrap_or_default()).map_err(|_| Error::BadCursor)?;
    match (query.take("prefix"), query.take("key")) {
        (Some(_), Some(_)) => Err(HttpError::bad_request("give either prefix or key")),
        (None, Some(key)) => Ok(WatchRequest { prefix: key, exact: true, from }),
        (prefix, None) => Ok(WatchRequest { prefix: prefix.unwrap_or_default(), exact: false, from }),
    }
}

fn changes(Event { changes, cursor }: Event) -> sse::Event {
    let event = sse::Event::default().id(cursor.to_string());
    let event = if changes.is_empty() { event.event("progress") } else { event };
    let changes = Value::from_iter(changes.iter().map(gmu_proto::json::change));
    event.data(json!({"cursor": cursor.to_string(), "changes": changes}).to_string())
}

/// A browser has an event of its own named `error`.
fn failure(error: Error) -> sse::Event {
    sse::Event::default()
        .event("failure")
        .data(json!({"code": error.code(), "message": error.to_string()}).to_string())
}
