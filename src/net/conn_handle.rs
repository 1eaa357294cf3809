//! The handle to an open connection, and the socket wrapper that keeps it up to date.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::task::AtomicWaker;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Sleep;

use super::socket::Socket;

/// How long a client may take to send HTTP/2's preface, or the head of its first HTTP/1 request.
const OPENING_TIMEOUT: Duration = Duration::from_secs(10);

/// A handle through which requests can observe and close their connection.
#[derive(Debug, Default)]
pub struct ConnHandle {
    has_request: AtomicBool,
    sent_bytes: AtomicU64,
    is_closed: AtomicBool,
    on_close: AtomicWaker,
    /// The lock that a response holds while it waits for the memory quota. Only one response of
    /// each connection waits at a time, so connections share the quota fairly, however many
    /// requests each has.
    pub memory_queue: tokio::sync::Mutex<()>,
}

impl ConnHandle {
    pub fn sent_bytes(&self) -> u64 {
        self.sent_bytes.load(Relaxed)
    }

    /// Closes the connection. It returns whether this was the first call to do so.
    pub fn close(&self) -> bool {
        let was_closed = self.is_closed.swap(true, AcqRel);
        self.on_close.wake();
        !was_closed
    }

    pub(super) fn record_request(&self) {
        self.has_request.store(true, Relaxed);
    }

    /// Whether the client has sent a request or the HTTP/2 preface. Sent bytes count too, because
    /// an HTTP/2 server responds to the preface at once and may then wait a long time for a
    /// request.
    fn has_opened(&self) -> bool {
        self.has_request.load(Relaxed) || self.sent_bytes() > 0
    }
}

/// A socket that counts its bytes in a [`ConnHandle`], and fails once that handle is closed or the
/// client has taken too long to begin. It holds its permit until it is dropped, even if it becomes
/// a WebSocket.
pub(super) struct TrackedSocket {
    socket: Box<dyn Socket>,
    conn: Arc<ConnHandle>,
    opening_timer: Option<Pin<Box<Sleep>>>,
    _permit: OwnedSemaphorePermit,
}

impl TrackedSocket {
    pub fn new(
        socket: Box<dyn Socket>,
        conn: Arc<ConnHandle>,
        permit: OwnedSemaphorePermit,
    ) -> Self {
        let opening_timer = Some(Box::pin(tokio::time::sleep(OPENING_TIMEOUT)));
        Self { socket, conn, opening_timer, _permit: permit }
    }

    /// Returns the outcome of an operation. If the operation is pending and the connection has
    /// timed out or been closed, it returns an error instead.
    fn unless_closed<T>(
        &mut self,
        context: &mut Context,
        poll: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if poll.is_ready() {
            return poll;
        }
        self.opening_timer.take_if(|_| self.conn.has_opened());
        if self.opening_timer.as_mut().is_some_and(|timer| timer.as_mut().poll(context).is_ready())
        {
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        self.conn.on_close.register(context.waker());
        match self.conn.is_closed.load(Acquire) {
            true => Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into())),
            false => Poll::Pending,
        }
    }

    fn count_written(
        &mut self,
        context: &mut Context,
        written: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if let Poll::Ready(Ok(bytes)) = written {
            self.conn.sent_bytes.fetch_add(bytes as u64, Relaxed);
        }
        self.unless_closed(context, written)
    }
}

impl AsyncRead for TrackedSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.socket).poll_read(context, buffer);
        self.unless_closed(context, read)
    }
}

impl AsyncWrite for TrackedSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.socket).poll_write(context, bytes);
        self.count_written(context, written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.socket).poll_write_vectored(context, slices);
        self.count_written(context, written)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.socket).poll_flush(context);
        self.unless_closed(context, flushed)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let closed = Pin::new(&mut self.socket).poll_shutdown(context);
        self.unless_closed(context, closed)
    }
}
