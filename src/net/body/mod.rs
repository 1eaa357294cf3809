//! The body of a request, in either version of HTTP.

pub(super) mod http2;

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body, Frame};
use hyper::body::Incoming;
use tower::BoxError;

use self::http2::Http2Body;

pub enum RequestBody {
    Http1(Incoming),
    Http2(Http2Body),
}

/// The error for a body whose client disconnected or cancelled the request before the body's end.
#[derive(Debug, thiserror::Error)]
#[error("the request was cut short: {0}")]
pub struct Disconnected(BoxError);

impl Body for RequestBody {
    type Data = Bytes;
    type Error = Disconnected;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Disconnected>>> {
        match self.get_mut() {
            Self::Http1(body) => {
                Pin::new(body).poll_frame(context).map_err(|error| Disconnected(error.into()))
            }
            Self::Http2(data) => data
                .poll_next(context)
                .map_ok(Frame::data)
                .map_err(|error| Disconnected(error.into())),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Http1(body) => body.is_end_stream(),
            Self::Http2(data) => data.is_at_end(),
        }
    }
}
