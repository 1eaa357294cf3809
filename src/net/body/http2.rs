//! The body of an HTTP/2 request.
//!
//! A client may fill a stream's window with tiny messages, such as lease keep-alives, faster than
//! the service reads them. h2 would keep a record of some hundred bytes for each of those frames.
//! So this module takes frames from h2 as they arrive and joins the small ones, and it releases the
//! window only as the service reads. A stream therefore holds no more memory than its window, and
//! flow control slows down a client that is ahead.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::{Bytes, BytesMut};
use h2::{FlowControl, Reason, RecvStream};
use parking_lot::Mutex;

/// A frame shorter than this is copied if earlier data is still unread, so that it does not keep
/// one of h2's read buffers alive.
const SMALL_FRAME_BYTES: usize = 4 << 10;

/// The half of a request body that the service reads.
pub enum Http2Body {
    /// The whole body had arrived, in at most one frame, when its stream was accepted.
    Whole(Option<Bytes>),
    /// The body is still arriving, and a [`Receiver`] fills the buffer.
    Streaming { backlog: Arc<Mutex<ReceiveBuffer>>, window: FlowControl },
}

/// The half of a request body that takes frames from h2. It must [run](Self::run) concurrently with
/// the service.
pub struct Receiver {
    stream: RecvStream,
    backlog: Arc<Mutex<ReceiveBuffer>>,
}

/// The data that has been received and not yet read by the service.
#[derive(Default)]
pub struct ReceiveBuffer {
    chunks: VecDeque<Bytes>,
    /// The small frames that arrived after all of `chunks`, concatenated.
    joined: BytesMut,
    /// How the body ended, if it has.
    end: Option<Result<(), h2::Error>>,
    reader: Option<Waker>,
}

impl Http2Body {
    pub fn new(mut stream: RecvStream) -> (Self, Option<Receiver>) {
        let mut backlog = ReceiveBuffer::default();
        match stream.poll_data(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(None) => return (Self::Whole(None), None),
            Poll::Ready(Some(Ok(data))) if stream.is_end_stream() => {
                // This fails only once the stream is gone.
                let _ = stream.flow_control().release_capacity(data.len());
                return (Self::Whole(Some(data)), None);
            }
            Poll::Ready(received) => backlog.add(received),
            Poll::Pending => {}
        }
        let (backlog, window) = (Arc::new(Mutex::new(backlog)), stream.flow_control().clone());
        (Self::Streaming { backlog: backlog.clone(), window }, Some(Receiver { stream, backlog }))
    }

    pub fn poll_next(&mut self, context: &mut Context) -> Poll<Option<Result<Bytes, h2::Error>>> {
        match self {
            Self::Whole(data) => Poll::Ready(data.take().map(Ok)),
            Self::Streaming { backlog, window } => {
                let next = backlog.lock().poll_next(context);
                if let Poll::Ready(Some(Ok(data))) = &next {
                    let _ = window.release_capacity(data.len());
                }
                next
            }
        }
    }

    pub fn is_at_end(&self) -> bool {
        match self {
            Self::Whole(data) => data.is_none(),
            Self::Streaming { backlog, .. } => {
                let backlog = backlog.lock();
                backlog.is_empty() && matches!(backlog.end, Some(Ok(())))
            }
        }
    }
}

impl Receiver {
    /// Moves frames into the buffer until the body ends.
    pub async fn run(mut self) {
        while self.backlog.lock().end.is_none() {
            let received = poll_fn(|context| self.stream.poll_data(context)).await;
            self.backlog.lock().add(received);
        }
    }
}

impl Drop for Receiver {
    /// Ends an incomplete body with an error, so that a reader that outlives the response neither
    /// waits forever nor mistakes a part of the body for the whole.
    fn drop(&mut self) {
        self.backlog.lock().add(Some(Err(Reason::CANCEL.into())));
    }
}

impl ReceiveBuffer {
    fn add(&mut self, received: Option<Result<Bytes, h2::Error>>) {
        match received {
            _ if self.end.is_some() => {}
            Some(Ok(data)) if data.len() < SMALL_FRAME_BYTES && !self.is_empty() => {
                self.joined.extend_from_slice(&data);
            }
            Some(Ok(data)) => {
                let joined = self.take_joined();
                self.chunks.extend(joined.into_iter().chain([data]));
            }
            Some(Err(error)) => self.end = Some(Err(error)),
            None => self.end = Some(Ok(())),
        }
        if let Some(reader) = self.reader.take() {
            reader.wake();
        }
    }

    fn poll_next(&mut self, context: &mut Context) -> Poll<Option<Result<Bytes, h2::Error>>> {
        if let Some(data) = self.chunks.pop_front().or_else(|| self.take_joined()) {
            return Poll::Ready(Some(Ok(data)));
        }
        match &mut self.end {
            Some(end) => Poll::Ready(std::mem::replace(end, Ok(())).err().map(Err)),
            None => {
                self.reader = Some(context.waker().clone());
                Poll::Pending
            }
        }
    }

    fn take_joined(&mut self) -> Option<Bytes> {
        (!self.joined.is_empty()).then(|| std::mem::take(&mut self.joined).freeze())
    }

    fn is_empty(&self) -> bool {
        self.chunks.is_empty() && self.joined.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_frames_are_joined_in_order_and_an_error_comes_after_them() {
        let (mut backlog, large) = (ReceiveBuffer::default(), vec![b'-'; SMALL_FRAME_BYTES]);
        for data in [&b"a"[..], b"b", b"c", &large, b"d", b"e"] {
            backlog.add(Some(Ok(Bytes::copy_from_slice(data))));
        }
        backlog.add(Some(Err(Reason::CANCEL.into())));

        let mut next = || match backlog.poll_next(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Some(next)) => next.map_err(|error| error.reason()),
            other => panic!("{other:?}"),
        };
        for expected in [&b"a"[..], b"bc", &large, b"de"] {
            assert_eq!(next().unwrap(), expected);
        }
        assert_eq!(next(), Err(Some(Reason::CANCEL)));
    }
}
