//! Admits a call's bytes as they arrive, before tonic has buffered a whole message.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use axum::body::Body;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use bytes::Bytes;
use gmu_engine::Error;
use gmu_host::Handle;
use gmu_host::listen::BODY_TIMEOUT;
use gmu_proto::MAX_REQUEST_BYTES;
use http_body_util::BodyExt;
use hyper::body::Frame;
use tokio::time::{Instant, Sleep, sleep_until};

use super::status::failed;
use crate::front::Admission;

/// Holds an [`Admission`] until the response has ended, and hands it to the call as an extension.
pub(super) async fn admit(State(handle): State<Handle>, request: Request, next: Next) -> Response {
    let admission = match Admission::new(&handle) {
        Ok(admission) => admission,
        Err(refusal) => return failed(refusal).into_http(),
    };
    let deadline = Instant::now() + BODY_TIMEOUT;
    let mut request = request.map(|body| {
        Body::new(Admitted { body, admission: admission.clone(), received_bytes: 0, deadline, timer: None })
    });
    if request.uri().path() == "/gmu.v1.Store/Watch" {
        // Watches last, so they have a bound of their own and leave this one to requests.
        return next.run(request).await;
    }
    request.extensions_mut().insert(admission.clone());
    let keep = move |frame: Frame<Bytes>| frame.map_data(|data| admission.keep_until_sent(data));
    next.run(request).await.map(|body| Body::new(body.map_frame(keep)))
}

struct Admitted {
    body: Body,
    admission: Admission,
    received_bytes: usize,
    deadline: Instant,
    /// Most requests arrive whole and never need it.
    timer: Option<Pin<Box<Sleep>>>,
}

impl Admitted {
    fn count(&mut self, frame: &Frame<Bytes>) -> Result<(), Error> {
        let bytes = frame.data_ref().map_or(0, Bytes::len);
        self.received_bytes += bytes;
        if self.received_bytes > MAX_REQUEST_BYTES {
            return Err(Error::TransactionTooLarge);
        }
        self.admission.add(bytes)
    }
}

impl hyper::body::Body for Admitted {
    type Data = Bytes;
    type Error = axum::BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let this = self.get_mut();
        let Poll::Ready(frame) = Pin::new(&mut this.body).poll_frame(cx) else {
            ready!(this.timer.get_or_insert_with(|| Box::pin(sleep_until(this.deadline))).as_mut().poll(cx));
            return Poll::Ready(Some(Err(failed(Error::TooOld).into())));
        };
        Poll::Ready(frame.map(|frame| {
            let frame = frame?;
            this.count(&frame).map_err(failed)?;
            Ok(frame)
        }))
    }
}
