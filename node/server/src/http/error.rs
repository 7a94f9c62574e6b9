//! Failures as HTTP responses.

use axum::Json;
use axum::http::StatusCode;
use axum::http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use axum::response::{IntoResponse, Response};
use gmu_engine::{Error, ErrorKind};
use gmu_host::security::Denial;
use serde_json::json;

use crate::front::Failure;

pub(crate) struct HttpError {
    status: StatusCode,
    code: &'static str,
    message: String,
}

impl HttpError {
    pub fn new(status: StatusCode, code: &'static str, message: impl Into<String>) -> Self {
        Self { status, code, message: message.into() }
    }

    pub fn bad_request(message: impl Into<String>) -> Self {
        Failure::bad_request(message).into()
    }
}

impl From<Failure> for HttpError {
    fn from(failure: Failure) -> Self {
        let status = match failure.kind {
            ErrorKind::Invalid if failure.code == Error::CursorTooOld.code() => StatusCode::GONE,
            ErrorKind::Invalid => StatusCode::BAD_REQUEST,
            ErrorKind::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            ErrorKind::Aborted => StatusCode::CONFLICT,
            ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            ErrorKind::Full => StatusCode::INSUFFICIENT_STORAGE,
            ErrorKind::Unknown => StatusCode::GATEWAY_TIMEOUT,
        };
        Self::new(status, failure.code, failure.message)
    }
}

impl From<Denial> for HttpError {
    fn from(denial: Denial) -> Self {
        let status =
            if denial.is_about_identity() { StatusCode::UNAUTHORIZED } else { StatusCode::FORBIDDEN };
        Self::new(status, denial.code(), denial.to_string())
    }
}

impl From<Error> for HttpError {
    fn from(error: Error) -> Self {
        Failure::from(error).into()
    }
}

impl IntoResponse for HttpError {
    fn into_response(self) -> Response {
        let retry = (self.status == StatusCode::SERVICE_UNAVAILABLE).then_some([(RETRY_AFTER, "1")]);
        // Basic makes a browser ask for the token, as the password.
        let challenge = (self.status == StatusCode::UNAUTHORIZED)
            .then_some([(WWW_AUTHENTICATE, r#"Basic realm="gmu", Bearer realm="gmu""#)]);
        (self.status, retry, challenge, Json(json!({"code": self.code, "message": self.message})))
            .into_response()
    }
}
