//! Buffers an HTTP/2 connection's output, so that it takes few system calls.
//!
//! h2 flushes after every DATA frame unless the frame is very small. That would cost one system
//! call for each response.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::io::poll_write_buf;

use crate::net::socket::Socket;

/// The capacity of the buffer. Once it is full, a write waits until all of it has been sent.
const BUFFER_BYTES: usize = 128 << 10;

/// A socket that buffers its writes and ignores flushes.
///
/// The task that writes must call [`poll_send`](Self::poll_send) before it goes to sleep, or the
/// buffered bytes stay unsent. All clones share one socket and one buffer.
pub struct BufferedSocket<S>(Arc<Mutex<Inner<S>>>);

struct Inner<S> {
    socket: S,
    buffered: BytesMut,
}

impl<S: Socket> BufferedSocket<S> {
    pub fn new(socket: S) -> Self {
        Self(Arc::new(Mutex::new(Inner { socket, buffered: BytesMut::new() })))
    }

    /// Sends all buffered bytes, and flushes the socket.
    pub fn poll_send(&self, context: &mut Context) -> Poll<io::Result<()>> {
        let mut inner = self.0.lock();
        ready!(inner.poll_drain(context))?;
        // An idle connection keeps no buffer.
        inner.buffered = BytesMut::new();
        Pin::new(&mut inner.socket).poll_flush(context)
    }
}

impl<S: Socket> Inner<S> {
    fn poll_drain(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while self.buffered.has_remaining() {
            if ready!(poll_write_buf(Pin::new(&mut self.socket), context, &mut self.buffered))? == 0
            {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S> Clone for BufferedSocket<S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S: Socket> AsyncRead for BufferedSocket<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().socket).poll_read(context, buffer)
    }
}

impl<S: Socket> AsyncWrite for BufferedSocket<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let mut inner = self.0.lock();
        if inner.buffered.len() >= BUFFER_BYTES {
            ready!(inner.poll_drain(context))?;
        }
        let buffered = &mut inner.buffered;
        let before = buffered.len();
        for slice in slices {
            let free = BUFFER_BYTES - buffered.len();
            buffered.extend_from_slice(&slice[..slice.len().min(free)]);
        }
        Poll::Ready(Ok(buffered.len() - before))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let mut inner = self.0.lock();
        ready!(inner.poll_drain(context))?;
        Pin::new(&mut inner.socket).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use futures_util::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn a_flush_sends_nothing() {
        let (client, mut server) = duplex(64);
        let mut socket = BufferedSocket::new(client);
        socket.write_u8(2).await.unwrap();
        socket.flush().await.unwrap();
        assert!(server.read_u8().now_or_never().is_none());
        poll_fn(|context| socket.poll_send(context)).await.unwrap();
        assert_eq!(server.read_u8().await.unwrap(), 2);
    }

    #[tokio::test]
    async fn a_writer_waits_for_a_slow_reader_and_a_shutdown_sends_the_rest() {
        let (client, mut server) = duplex(1000);
        let mut socket = BufferedSocket::new(client);
        let sent: Vec<u8> = (0..3 * BUFFER_BYTES + 7).map(|n| (n % 251) as u8).collect();
        assert_eq!(socket.write(&sent).await.unwrap(), BUFFER_BYTES);
        assert!(socket.write(&sent[BUFFER_BYTES..]).now_or_never().is_none());

        let mut received = Vec::new();
        let write = async {
            socket.write_all(&sent[BUFFER_BYTES..]).await?;
            socket.shutdown().await
        };
        tokio::try_join!(write, server.read_to_end(&mut received)).unwrap();
        assert!(received == sent);
    }
}
