//! The deadline that a client gives an RPC, in gRPC's `grpc-timeout` header or the gateway's
//! `Grpc-Timeout`.
//!
//! No work of an RPC begins or continues once its deadline has passed. A write that was proposed
//! before the deadline may still commit.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Request};
use http_body::Frame;
use tokio::time::{Instant, Sleep, sleep_until};
use tonic::Status;
use tonic::body::Body;

const HEADER: &str = "grpc-timeout";

#[derive(Clone, Copy)]
pub struct Deadline(Instant);

impl Deadline {
    /// Reads the deadline of a gRPC request. A request from the gateway carries its deadline as an
    /// extension.
    pub fn of_grpc<B>(request: &Request<B>) -> Result<Option<Self>, Status> {
        let Some(value) = request.headers().get(HEADER) else {
            return Ok(request.extensions().get().copied());
        };
        let malformed = || Status::internal(format!("malformed grpc-timeout: {:.20}", text(value)));
        let (count, unit) = parse(value).ok_or_else(malformed)?;
        Ok(Self::after(count.try_into().map_err(|_| malformed())?, unit))
    }

    /// Reads the deadline of a request to the gateway. As in etcd, a timeout of zero means that
    /// there is none.
    pub fn of_gateway(headers: &HeaderMap) -> Result<Option<Self>, Status> {
        let Some(value) = headers.get(HEADER).filter(|value| !value.is_empty()) else {
            return Ok(None);
        };
        match parse(value) {
            Some((0, _)) => Ok(None),
            Some((count, unit)) => Ok(Self::after(count.try_into().unwrap_or(0), unit)),
            None => {
                Err(Status::invalid_argument(format!("invalid grpc-timeout: {:.20}", text(value))))
            }
        }
    }

    /// Returns `None` for a time too distant to represent.
    fn after(count: u64, unit: Duration) -> Option<Self> {
        let nanoseconds = count.checked_mul(unit.as_nanos() as u64)?;
        Instant::now().checked_add(Duration::from_nanos(nanoseconds)).map(Self)
    }

    /// Runs `work` until the deadline, if there is one.
    pub async fn enforce<T>(
        deadline: Option<Self>,
        work: impl Future<Output = T>,
    ) -> Result<T, Status> {
        let Some(Self(at)) = deadline else { return Ok(work.await) };
        let (mut work, mut timer) = (pin!(work), pin!(sleep_until(at)));
        poll_fn(|context| {
            // The clock decides whether the work may run, because the timer can fire late. The
            // timer is polled only if the work has to wait, so it usually costs nothing.
            if Instant::now() < at {
                if let Poll::Ready(done) = work.as_mut().poll(context) {
                    return Poll::Ready(Ok(done));
                }
                ready!(timer.as_mut().poll(context));
            }
            Poll::Ready(Err(exceeded()))
        })
        .await
    }

    /// Ends a stream of responses at the deadline, between two of its frames.
    pub fn bound_stream(self, body: Body) -> Body {
        if http_body::Body::is_end_stream(&body) {
            return body;
        }
        Body::new(BodyWithDeadline { body: Some(body), timer: Box::pin(sleep_until(self.0)) })
    }
}

struct BodyWithDeadline {
    /// The body is dropped at the deadline.
    body: Option<Body>,
    timer: Pin<Box<Sleep>>,
}

impl http_body::Body for BodyWithDeadline {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Self { body, timer } = &mut *self;
        let Some(open) = body else { return Poll::Ready(None) };
        if timer.as_mut().poll(context).is_pending() {
            return Pin::new(open).poll_frame(context);
        }
        *body = None;
        let mut trailers = HeaderMap::new();
        Poll::Ready(Some(exceeded().add_header(&mut trailers).map(|()| Frame::trailers(trailers))))
    }
}

fn exceeded() -> Status {
    Status::deadline_exceeded("context deadline exceeded")
}

/// A timeout is a number followed by one letter for its unit.
fn parse(value: &HeaderValue) -> Option<(i64, Duration)> {
    let (unit, count) = value.as_bytes().split_last()?;
    let unit = match unit {
        b'H' => Duration::from_secs(3600),
        b'M' => Duration::from_secs(60),
        b'S' => Duration::from_secs(1),
        b'm' => Duration::from_millis(1),
        b'u' => Duration::from_micros(1),
        b'n' => Duration::from_nanos(1),
        _ => return None,
    };
    Some((str::from_utf8(count).ok()?.parse().ok()?, unit))
}

fn text(value: &HeaderValue) -> std::borrow::Cow<'_, str> {
    String::from_utf8_lossy(value.as_bytes())
}

#[cfg(test)]
mod tests {
    use tonic::Code;

    use super::*;

    type Timeout = Result<Option<Duration>, Code>;

    fn timeouts(value: &'static str) -> (Timeout, Timeout) {
        let request = Request::builder().header(HEADER, value).body(()).unwrap();
        let timeout = |deadline: Result<Option<Deadline>, Status>| {
            let remaining = |Deadline(at)| at - Instant::now();
            deadline.map(|deadline| deadline.map(remaining)).map_err(|status| status.code())
        };
        (timeout(Deadline::of_grpc(&request)), timeout(Deadline::of_gateway(request.headers())))
    }

    #[tokio::test(start_paused = true)]
    async fn a_timeout_means_what_it_does_in_etcd() {
        let millis = |millis| Ok(Some(Duration::from_millis(millis)));
        for (value, expected) in [("2H", 7_200_000), ("1M", 60_000), ("3S", 3000), ("4m", 4)] {
            assert_eq!(timeouts(value), (millis(expected), millis(expected)), "{value}");
        }
        assert_eq!(timeouts("5000u"), timeouts("5000000n"));
        assert_eq!(timeouts("0S"), (millis(0), Ok(None)));
        assert_eq!(timeouts("-1S"), (Err(Code::Internal), millis(0)));
        assert_eq!(timeouts("99999999H"), (Ok(None), Ok(None)));
        for value in ["1", "S", "1x", "1.5S"] {
            assert_eq!(
                timeouts(value),
                (Err(Code::Internal), Err(Code::InvalidArgument)),
                "{value}"
            );
        }
    }

    #[tokio::test(start_paused = true)]
    async fn work_that_is_ready_only_after_the_deadline_does_not_run() {
        let deadline = Deadline::after(1, Duration::from_secs(1));
        let work = async {
            tokio::time::sleep(Duration::from_secs(1)).await;
            panic!("it ran");
        };
        assert_eq!(
            Deadline::enforce(deadline, work).await.unwrap_err().code(),
            Code::DeadlineExceeded
        );
    }
}
