//! The trait that hides what carries a connection.

use tokio::io::{AsyncRead, AsyncWrite};

/// A byte stream over TCP, a unix socket or memory, with or without TLS.
pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}
