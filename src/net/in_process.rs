//! In-process connections, by which a program reaches its embedded member without a socket.

use std::io;

use hyper_util::rt::TokioIo;
use tokio::io::DuplexStream;
use tokio::sync::{Semaphore, mpsc};
use tonic::transport::{Channel, Endpoint};

use super::connection::STREAM_WINDOW;
use super::listener::{Source, Transport};
use super::{ConnLimit, Listener, Rejections};

const BUFFER_BYTES: usize = 64 << 10;
/// The connection's flow-control window is the largest possible. All RPCs share one connection, so
/// streams that go unread must not be able to use it up.
const CONNECTION_WINDOW: u32 = i32::MAX as u32;

/// Returns a listener and the only channel that leads to it. It must be called within a Tokio
/// runtime.
pub fn in_process_listener() -> (Listener, Channel) {
    let (sender, receiver) = mpsc::channel::<DuplexStream>(1);
    let connector = tower::service_fn(move |_| {
        let (sender, (client, server)) = (sender.clone(), tokio::io::duplex(BUFFER_BYTES));
        async move {
            sender.send(server).await.map_err(|_| io::Error::other("the member has stopped"))?;
            io::Result::Ok(TokioIo::new(client))
        }
    });
    let channel = Endpoint::from_static("http://member")
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .connect_with_connector_lazy(connector);
    let listener = Listener {
        url: "unix://this-process:0".parse().expect("it is well formed"),
        transport: Transport::OwnProcess,
        conn_limit: ConnLimit::new(Semaphore::MAX_PERMITS, "nothing"),
        rejections: Rejections::new("client", &Rejections::counters()),
        source: Source::OwnProcess(receiver),
    };
    (listener, channel)
}
