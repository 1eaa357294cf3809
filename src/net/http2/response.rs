//! Sends an HTTP/2 response, no faster than its client reads.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, SendStream};
use http::Response;
use http::header::CONTENT_LENGTH;
use http_body::Body as _;
use tonic::body::Body;

/// Waits for the service's response and sends it. If the client resets the stream, both the
/// service's work and the response are dropped at once.
pub async fn send(
    response: impl Future<Output = Result<Response<Body>, Infallible>>,
    mut sender: SendResponse<Bytes>,
    is_head_request: bool,
) -> Result<(), h2::Error> {
    let mut response = pin!(response);
    let response = poll_fn(|context| {
        unless_reset(response.as_mut().poll(context), || sender.poll_reset(context))
    });
    let Ok(response) = response.await?;

    let (mut head, body) = response.into_parts();
    if let Some(length) = body.size_hint().exact().filter(|&length| length > 0) {
        head.headers.insert(CONTENT_LENGTH, length.into());
    }
    let has_body = !is_head_request && !body.is_end_stream();
    let stream = sender.send_response(Response::from_parts(head, ()), !has_body)?;
    if has_body { send_body(body, stream).await } else { Ok(()) }
}

async fn send_body(mut body: Body, mut stream: SendStream<Bytes>) -> Result<(), h2::Error> {
    let mut has_sent = false;
    loop {
        let frame = poll_fn(|context| {
            unless_reset(Pin::new(&mut body).poll_frame(context), || stream.poll_reset(context))
        });
        let frame = match frame.await? {
            Some(Ok(frame)) => frame,
            Some(Err(_)) => {
                stream.send_reset(Reason::INTERNAL_ERROR);
                return Ok(());
            }
            None => return stream.send_data(Bytes::new(), true),
        };
        match frame.into_data() {
            Ok(data) => {
                // h2 buffers whatever it is given, so each chunk waits until the chunks before it
                // fit in the client's window.
                if std::mem::replace(&mut has_sent, true) && !data.is_empty() {
                    stream.reserve_capacity(1);
                    poll_fn(|context| poll_capacity(&mut stream, context)).await?;
                }
                let is_last = body.is_end_stream();
                stream.send_data(data, is_last)?;
                if is_last {
                    return Ok(());
                }
            }
            Err(trailers) => {
                return stream.send_trailers(trailers.into_trailers().unwrap_or_default());
            }
        }
    }
}

fn poll_capacity(
    stream: &mut SendStream<Bytes>,
    context: &mut Context,
) -> Poll<Result<(), h2::Error>> {
    while stream.capacity() == 0 {
        match stream.poll_capacity(context) {
            Poll::Ready(Some(outcome)) => outcome?,
            Poll::Ready(None) => return Poll::Ready(Err(Reason::STREAM_CLOSED.into())),
            Poll::Pending => return Poll::Pending,
        };
    }
    Poll::Ready(Ok(()))
}

/// Returns the result of `work` if it is ready, and otherwise an error if the stream has been
/// reset.
fn unless_reset<T>(
    work: Poll<T>,
    poll_reset: impl FnOnce() -> Poll<Result<Reason, h2::Error>>,
) -> Poll<Result<T, h2::Error>> {
    match work {
        Poll::Ready(done) => Poll::Ready(Ok(done)),
        Poll::Pending => poll_reset().map(|reason| Err(reason?.into())),
    }
}
