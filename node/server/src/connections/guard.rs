//! What every HTTP and gRPC request passes first.

use axum::body::{Body, HttpBody};
use axum::extract::{MatchedPath, Request, State};
use axum::http::HeaderValue;
use axum::http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::Response;
use futures::StreamExt;
use gmu_engine::{Database, NoSuchDatabase};
use gmu_host::Handle;
use gmu_host::security::{Denial, Role, Token, Wire};
use gmu_proto::{CODE_TRAILER, DATABASE_HEADER};
use gmu_traces::Span;
use http_body_util::{BodyStream, StreamBody};
use tonic::Status;

use super::need::Need;
use crate::front::{Caller, Failure, check_version, is_grpc};
use crate::{grpc, http};

const PROBES: [&str; 5] =
    ["/livez", "/readyz", "/metrics", "/grpc.health.v1.Health/Check", "/grpc.health.v1.Health/Watch"];

/// The calls whose answers go on for as long as the client likes.
const ENDLESS: [&str; 3] = ["/v1/watch", "/gmu.v1.Store/Watch", "/gmu.backup.v1.Backup/Follow"];

/// Leaves the [`Caller`] in the request.
pub(crate) async fn guard(State(handle): State<Handle>, request: Request, next: Next) -> Response {
    if PROBES.contains(&request.uri().path()) {
        return next.run(request).await;
    }
    let (mut head, body) = request.into_parts();
    let database = match database_of(&handle, &head) {
        Ok(database) => database,
        Err(failure) if is_grpc(&head.headers) => return Status::from(failure).into_http(),
        Err(failure) => return http::refuse(failure, Request::from_parts(head, body)),
    };
    let need = Need::of(&head, database);
    match admit(&handle, &head, need) {
        Ok(role) => head.extensions.insert(Caller { role, database }),
        Err(denial) if is_grpc(&head.headers) => return grpc::denied(denial).into_http(),
        Err(denial) => return http::refuse(denial, Request::from_parts(head, body)),
    };
    let (span, is_grpc) = (span_of(&head), is_grpc(&head.headers));
    let endless_with = ENDLESS.contains(&head.uri.path()).then(|| Token::of(&head.headers));
    let mut response = span.cover(next.run(Request::from_parts(head, body))).await;
    // A refusal stays as it is. gRPC's has no body, and clients take it for one only if its headers end the stream.
    if let Some(token) = endless_with.filter(|_| response.body().size_hint().exact().is_none()) {
        response = response.map(|body| while_accepted(handle, token, need, body));
    }
    match response.headers().get(CODE_TRAILER) {
        Some(code) => span.fail(code.to_str().unwrap_or_default()),
        None if response.status().is_server_error() => span.fail(response.status()),
        None => {}
    }
    if !is_grpc {
        // So that no page can run or show a stored value, and no proxy hands one to another client.
        let headers = response.headers_mut();
        headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        headers.insert("cross-origin-resource-policy", HeaderValue::from_static("same-origin"));
        headers.entry(CACHE_CONTROL).or_insert(HeaderValue::from_static("private, no-cache"));
    }
    response
}

/// Breaks an answer off once its token is withdrawn. The client learns why when it calls again.
fn while_accepted(handle: Handle, token: Option<Token>, need: Need, body: Body) -> Body {
    Body::new(StreamBody::new(BodyStream::new(body).map(move |frame| {
        need.check(&handle, token).map_err(|denial| axum::Error::new(denial.to_string()))?;
        frame
    })))
}

fn admit(handle: &Handle, head: &Parts, need: Need) -> Result<Role, Denial> {
    let security = &handle.services().security;
    security.check_wire(head.extensions.get().copied().unwrap_or(Wire::Plain))?;
    security.check_origin(head, head.uri.path() == "/")?;
    need.check(handle, Token::of(&head.headers))
}

/// HTTP has it in the query, which a node of the first release refuses rather than ignores.
fn database_of(handle: &Handle, head: &Parts) -> Result<Database, Failure> {
    let in_query =
        head.uri.query().unwrap_or_default().split('&').filter_map(|it| it.strip_prefix("database="));
    let in_headers = head.headers.get_all(DATABASE_HEADER).iter().map(|it| it.to_str().unwrap_or_default());
    let database = match Vec::from_iter(in_query.chain(in_headers))[..] {
        [] => Database::FIRST,
        [text] => text.parse().map_err(|cause: NoSuchDatabase| Failure::bad_request(cause.to_string()))?,
        _ => return Err(Failure::bad_request("the request names its database twice")),
    };
    if database != Database::FIRST {
        check_version(handle, "a database other than 0")?;
    }
    Ok(database)
}

/// Only transactions are traced. The name is the route's, since a path may hold a key.
fn span_of(head: &Parts) -> Span {
    const CALLS: [&str; 8] = ["Get", "MultiGet", "Put", "Delete", "Txn", "Transact", "Scan", "LookUp"];
    let call = head
        .uri
        .path()
        .strip_prefix("/gmu.v1.Store/")
        .and_then(|call| CALLS.iter().find(|known| **known == call));
    let route = head
        .extensions
        .get()
        .map(MatchedPath::as_str)
        .filter(|route| route.starts_with("/v1/kv") || route.starts_with("/v1/txn"));
    let parent = head.headers.get("traceparent").and_then(|text| text.to_str().ok());
    match (call, route) {
        (Some(call), _) => Span::serving(format_args!("gmu.v1.Store/{call}"), parent),
        (_, Some(route)) => Span::serving(format_args!("{} {route}", head.method), parent),
        _ => Span::default(),
    }
}
