//! Reads a request's body within its limits.

use std::mem;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::StatusCode;
use axum::http::header::EXPECT;
use axum::http::request::Parts;
use bytes::Bytes;
use gmu_host::listen::BODY_TIMEOUT;
use http_body_util::BodyExt;
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::error::HttpError;
use crate::front::Admission;

const DISCARD_TIMEOUT: Duration = Duration::from_secs(5);

/// A body that is read to its end even if the request is refused. Closing the connection on a client that
/// is still sending would reset it, and the client would never see why.
pub(super) struct Upload {
    body: Body,
    /// False while the client waits for `100 Continue`, and once there is nothing more to wait for.
    is_coming: bool,
}

pub(super) fn split(request: Request) -> (Parts, Upload) {
    let (head, body) = request.into_parts();
    let is_coming = !head.headers.contains_key(EXPECT) && !body.is_end_stream();
    (head, Upload { body, is_coming })
}

impl Upload {
    /// `code` names the refusal of more than `limit_bytes`.
    pub async fn read(
        mut self,
        admission: &Admission,
        limit_bytes: usize,
        code: &'static str,
    ) -> Result<Bytes, HttpError> {
        let too_large = || {
            let message = format!("the body is over the limit of {limit_bytes} bytes");
            HttpError::new(StatusCode::PAYLOAD_TOO_LARGE, code, message)
        };
        let announced = usize::try_from(self.body.size_hint().lower()).ok();
        let mut buffer =
            Vec::with_capacity(announced.filter(|bytes| *bytes <= limit_bytes).ok_or_else(too_large)?);
        let fill = async {
            while let Some(data) = self.next_data().await? {
                if buffer.len() + data.len() > limit_bytes {
                    return Err(too_large());
                }
                admission.add(data.len())?;
                buffer.extend_from_slice(&data);
            }
            Ok(())
        };
        timeout(BODY_TIMEOUT, fill).await.map_err(|_| {
            let message = format!("the body did not arrive within {} s", BODY_TIMEOUT.as_secs());
            HttpError::new(StatusCode::REQUEST_TIMEOUT, "slow_request", message)
        })??;
        Ok(buffer.into())
    }

    async fn next_data(&mut self) -> Result<Option<Bytes>, HttpError> {
        let frame = self.body.frame().await.transpose();
        self.is_coming = matches!(frame, Ok(Some(_)));
        let frame = frame
            .map_err(|cause| HttpError::bad_request(format!("the body is cut short or damaged: {cause}")))?;
        Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if self.is_coming
            && let Ok(runtime) = Handle::try_current()
        {
            let mut body = mem::take(&mut self.body);
            runtime.spawn(timeout(
                DISCARD_TIMEOUT,
                async move { while let Some(Ok(_)) = body.frame().await {} },
            ));
        }
    }
}
