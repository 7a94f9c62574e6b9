//! `GET /v1/kv`: a page of keys and values, in order.

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::http::request::Parts;
use axum::response::Response;
use gmu_host::Handle;
use gmu_proto::json;
use gmu_proto::v1::scan_request::Collections;
use gmu_proto::v1::{Freshness, ScanRequest};
use serde_json::{Map, Value};

use super::call::{self, Parameters};
use super::error::HttpError;
use crate::front::entries::Entries;
use crate::front::{Admission, Caller};

const USUAL_LIMIT: u64 = 1000;
const HIGHEST_LIMIT: u64 = 10_000;
/// The size past which a page ends, whatever its limit.
const PAGE_BYTES: usize = 1 << 20;

pub(super) async fn list(State(handle): State<Handle>, head: Parts) -> Result<Response, HttpError> {
    let (admission, mut entries) = (
        Admission::new(&handle)?,
        Entries::begin(&handle, Caller::of(&head.extensions).database, request_of(&head)?).await?,
    );
    let (mut items, mut bytes) = (Vec::new(), 0);
    while bytes < PAGE_BYTES
        && let page @ [_, ..] = &entries.next_page().await?[..]
    {
        let page_bytes = page.iter().map(prost::Message::encoded_len).sum();
        admission.add(page_bytes)?;
        bytes += page_bytes;
        items.extend(page.iter().map(|entry| json::entry(&entry.key, entry.stored.as_ref())));
    }
    let next = entries.next_key().await?.map(|key| json::field("next", key.as_bytes()));
    let page = Map::from_iter([
        ("entries".to_owned(), items.into()),
        next.unwrap_or(("next".to_owned(), Value::Null)),
    ]);
    let body = admission.keep_until_sent(Value::from(page).to_string().into());
    Ok(call::with_session(&entries.session(), ([(CONTENT_TYPE, "application/json")], body)))
}

fn request_of(head: &Parts) -> Result<ScanRequest, HttpError> {
    let mut query = Parameters::of(head, &["prefix", "start", "end", "limit", "consistency"])?;
    let limit = match query.take("limit") {
        None => Some(USUAL_LIMIT),
        Some(digits) => str::from_utf8(&digits).ok().and_then(|digits| digits.parse().ok()),
    };
    let limit = limit
        .filter(|limit| (1..=HIGHEST_LIMIT).contains(limit))
        .ok_or_else(|| HttpError::bad_request(format!("the limit is a number from 1 to {HIGHEST_LIMIT}")))?;
    let freshness = match query.take("consistency").as_deref() {
        None | Some(b"fresh") => Freshness::Fresh,
        Some(b"cached") => Freshness::Cached,
        Some(_) => return Err(HttpError::bad_request("the consistency is fresh or cached")),
    };
    let [prefix, start, end] = ["prefix", "start", "end"].map(|name| query.take(name).unwrap_or_default());
    let (session, collections) = (call::session(head)?.to_bytes(), Collections::Whole.into());
    Ok(ScanRequest { prefix, freshness: freshness.into(), session, collections, start, end, limit })
}
