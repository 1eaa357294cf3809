//! The accept loop, which serves each connection of a listener in the version of HTTP that it
//! speaks.

use std::io;
use std::time::Duration;

use tokio::io::AsyncReadExt;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tracing::{debug, error, warn};

use super::conn_handle::TrackedSocket;
use super::connection::{Connection, HttpService, ServeOptions};
use super::socket::Socket;
use super::{Listener, http1, http2};

const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// Serves a listener until `stop` is cancelled. It returns when every connection has closed, or
/// after the drain timeout.
pub async fn serve(
    listener: Listener,
    service: impl HttpService,
    options: ServeOptions,
    stop: CancellationToken,
) {
    let (url, transport) = (listener.url.clone(), listener.transport.clone());
    let (conn_limit, rejections) = (listener.conn_limit.clone(), listener.rejections.clone());
    let mut acceptor = match listener.into_acceptor() {
        Ok(acceptor) => acceptor,
        Err(error) => return error!(%url, %error, "cannot serve on a listener"),
    };
    let mut connections = JoinSet::new();
    while let Some(accepted) = stop.run_until_cancelled(acceptor.accept()).await {
        while connections.try_join_next().is_some() {}
        let (socket, address) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                warn!(%url, %error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_RETRY_DELAY).await;
                continue;
            }
        };
        // Over the limit, the connection is simply closed. That makes a client try another member,
        // which an error response would not.
        let Some(permit) = conn_limit.try_acquire(&url) else { continue };
        let (service, transport) = (service.clone(), transport.clone());
        let (rejections, stop) = (rejections.clone(), stop.child_token());
        connections.spawn(async move {
            let handshake = transport.handshake(socket, address, &rejections);
            let admitted = stop.run_until_cancelled(handshake).await;
            let Some((socket, remote)) = admitted.flatten() else { return };
            let socket = TrackedSocket::new(socket, remote.conn.clone(), permit);
            serve_connection(socket, service, Connection { remote, options, rejections, stop })
                .await;
        });
    }
    drop(acceptor);
    let _ = tokio::time::timeout(options.drain_timeout, connections.join_all()).await;
}

async fn serve_connection(
    mut socket: TrackedSocket,
    service: impl HttpService,
    connection: Connection,
) {
    match connection.stop.run_until_cancelled(read_preface(&mut socket)).await {
        Some(Ok(start)) if start == http2::PREFACE => {
            http2::serve(socket, service, connection).await
        }
        Some(Ok(start)) => Box::pin(http1::serve(start, socket, service, connection)).await,
        Some(Err(error)) => debug!(%error, "a connection closed with an error"),
        None => {}
    }
}

/// Reads until it is clear whether the connection begins with HTTP/2's preface.
async fn read_preface(socket: &mut impl Socket) -> io::Result<Vec<u8>> {
    let mut start = Vec::with_capacity(http2::PREFACE.len());
    let mut limited = socket.take(http2::PREFACE.len() as u64);
    while http2::PREFACE.starts_with(&start) && limited.read_buf(&mut start).await? > 0 {}
    Ok(start)
}
