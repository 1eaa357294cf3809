//! The description of a request's sender.

use std::net::SocketAddr;
use std::sync::Arc;

use super::conn_handle::ConnHandle;

/// The other end of a connection. Every request carries one as an extension.
#[derive(Clone, Debug, Default)]
pub struct Remote {
    /// The client's address, or `None` for a unix socket or an in-process connection.
    pub address: Option<SocketAddr>,
    pub is_tls: bool,
    /// Whether the client is the program that embeds this member.
    pub is_embedded_client: bool,
    /// The common name of the client's verified certificate, if there is one.
    pub common_name: Option<Arc<str>>,
    pub conn: Arc<ConnHandle>,
}
