//! The gateway's errors as JSON. Each has both the fields of etcd 3.5 and those of later releases,
//! because there are clients that depend on either.

use std::fmt::Display;

use bytes::Bytes;
use http::header::WWW_AUTHENTICATE;
use http::{HeaderValue, Response, StatusCode};
use serde_json::json;
use tonic::body::Body;
use tonic::{Code, Status};

use crate::api::http::response;

/// The JSON format of an error, which depends on the kind of RPC.
#[derive(Clone, Copy)]
pub enum ErrorFormat {
    /// The error is the whole response.
    Unary,
    /// The error is the last line of a stream of responses.
    Streaming,
}

impl ErrorFormat {
    pub fn json(self, status: &Status) -> Bytes {
        let (code, message) = (status.code() as i32, status.message());
        let http = http_status(status.code());
        match self {
            Self::Unary => {
                json!({ "error": message, "code": code, "message": message }).to_string()
            }
            Self::Streaming => {
                let error = json!({
                    "code": code,
                    "grpc_code": code,
                    "http_code": http.as_u16(),
                    "http_status": http.canonical_reason().unwrap_or_default(),
                    "message": message,
                });
                format!("{}\n", json!({ "error": error }))
            }
        }
        .into()
    }

    pub fn response(self, status: &Status) -> Response<Body> {
        let mut response = response::json(http_status(status.code()), self.json(status));
        if status.code() == Code::Unauthenticated
            && let Ok(challenge) = HeaderValue::from_str(status.message())
        {
            response.headers_mut().insert(WWW_AUTHENTICATE, challenge);
        }
        response
    }
}

pub fn bad_json(cause: impl Display) -> Status {
    // The parser's error can quote a whole value, so it is truncated.
    Status::invalid_argument(format!("invalid JSON request: {:.200}", cause.to_string()))
}

pub fn too_large(limit: usize) -> Status {
    Status::resource_exhausted(format!("the JSON request is larger than {limit} bytes"))
}

pub fn unreadable(cause: impl Display) -> Status {
    Status::invalid_argument(format!("cannot read the request: {cause}"))
}

fn http_status(code: Code) -> StatusCode {
    match code {
        Code::Ok => StatusCode::OK,
        Code::InvalidArgument | Code::FailedPrecondition | Code::OutOfRange => {
            StatusCode::BAD_REQUEST
        }
        Code::Unauthenticated => StatusCode::UNAUTHORIZED,
        Code::PermissionDenied => StatusCode::FORBIDDEN,
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::AlreadyExists | Code::Aborted => StatusCode::CONFLICT,
        Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
        Code::Cancelled => StatusCode::from_u16(499).expect("it has three digits"),
        Code::Unknown | Code::Internal | Code::DataLoss => StatusCode::INTERNAL_SERVER_ERROR,
        Code::Unimplemented => StatusCode::NOT_IMPLEMENTED,
        Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        Code::DeadlineExceeded => StatusCode::GATEWAY_TIMEOUT,
    }
}
