//! The endpoints that a client may use, and which of them it is using.

use std::time::Duration;

use chainfire_proto::etcdserverpb::kv_client::KvClient;
use parking_lot::Mutex;
use tonic::transport::Endpoint;

use crate::{Error, Result, Tls};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// etcd closes the connection of a client that pings more often than every five seconds.
const PING_INTERVAL: Duration = Duration::from_secs(10);
const PING_TIMEOUT: Duration = Duration::from_secs(5);

/// The HTTP/2 flow-control windows. An unread watch fills its stream's window, so the connection's
/// window is as large as possible, and unread watches do not block other requests.
const STREAM_WINDOW: u32 = 2 << 20;
const CONNECTION_WINDOW: u32 = i32::MAX as u32;

/// A channel to one member, which connects on demand.
pub type Channel = tonic::transport::Channel;

/// One endpoint, several endpoints separated by commas, or a list of endpoints.
///
/// Each endpoint is `host:port`, `http://host:port`, `https://host:port` or `unix:///path`.
pub trait IntoEndpoints {
    /// Returns the individual endpoints.
    fn into_endpoints(self) -> Vec<String>;
}

impl IntoEndpoints for &str {
    fn into_endpoints(self) -> Vec<String> {
        self.split(',').map(str::trim).filter(|text| !text.is_empty()).map(Into::into).collect()
    }
}

impl IntoEndpoints for &String {
    fn into_endpoints(self) -> Vec<String> {
        self.as_str().into_endpoints()
    }
}

impl IntoEndpoints for String {
    fn into_endpoints(self) -> Vec<String> {
        self.as_str().into_endpoints()
    }
}

impl<T: AsRef<str>> IntoEndpoints for &[T] {
    fn into_endpoints(self) -> Vec<String> {
        self.iter().flat_map(|text| text.as_ref().into_endpoints()).collect()
    }
}

impl<T: AsRef<str>> IntoEndpoints for Vec<T> {
    fn into_endpoints(self) -> Vec<String> {
        self[..].into_endpoints()
    }
}

impl<T: AsRef<str>, const N: usize> IntoEndpoints for [T; N] {
    fn into_endpoints(self) -> Vec<String> {
        self[..].into_endpoints()
    }
}

/// An endpoint and the channel to it.
#[derive(Clone)]
pub struct Connection {
    pub endpoint: String,
    pub channel: Channel,
}

/// The endpoints that a client and its clones share.
pub struct Endpoints {
    tls: Option<Tls>,
    /// The connection in use comes first.
    connections: Mutex<Vec<Connection>>,
}

impl Endpoints {
    pub fn new(tls: Option<Tls>, connections: Vec<Connection>) -> Self {
        Self { tls, connections: Mutex::new(connections) }
    }

    /// Replaces the endpoints. Those that remain keep their connections and their order, so the one
    /// in use stays in use.
    pub fn replace(&self, endpoints: Vec<String>) -> Result<()> {
        let mut connections = self.connections.lock();
        let mut next = connections.clone();
        next.retain(|connection| endpoints.contains(&connection.endpoint));
        for endpoint in endpoints {
            if next.iter().all(|connection| connection.endpoint != endpoint) {
                let channel = self.channel(&endpoint).map_err(|error| {
                    Error::Setup(format!(
                        "cannot use the endpoint {endpoint:?}: {}",
                        causes(&*error)
                    ))
                })?;
                next.push(Connection { endpoint, channel });
            }
        }
        *connections = next;
        Ok(())
    }

    /// Returns a separate set that has this one endpoint, and the same TLS settings.
    pub fn only(&self, endpoint: &str) -> Result<Self> {
        let only = Self::new(self.tls.clone(), self.connections.lock().clone());
        only.replace(vec![endpoint.to_owned()]).map(|()| only)
    }

    pub fn count(&self) -> usize {
        self.connections.lock().len()
    }

    pub fn current(&self) -> Option<Connection> {
        self.connections.lock().first().cloned()
    }

    /// Fails over from `endpoint` to the next one, unless another request has already done so.
    pub fn fail_over(&self, endpoint: &str) {
        let mut connections = self.connections.lock();
        if connections.first().is_some_and(|connection| connection.endpoint == endpoint) {
            connections.rotate_left(1);
        }
    }

    fn channel(&self, endpoint: &str) -> std::result::Result<Channel, Box<dyn std::error::Error>> {
        let implied = if self.tls.is_some() { "https" } else { "http" };
        let (scheme, address) = endpoint.split_once("://").unwrap_or((implied, endpoint));
        // If another crate turns on tonic's own TLS, tonic would add it for an `https` URI.
        let plain = if scheme == "https" { "http" } else { scheme };
        let target = Endpoint::from_shared(format!("{plain}://{address}"))?
            .connect_timeout(CONNECT_TIMEOUT)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT);
        match (scheme, &self.tls) {
            ("https", tls) => {
                let target = target.origin(format!("https://{address}").parse()?);
                Ok(tls.clone().unwrap_or_default().channel(&target)?)
            }
            ("http" | "unix", None) => Ok(target.connect_lazy()),
            ("http" | "unix", Some(_)) => Err("TLS was asked for, and it has none".into()),
            _ => Err("its scheme is not http, https or unix".into()),
        }
    }
}

/// Returns a client of the KV service that accepts responses of any size.
pub fn kv_client(channel: Channel) -> KvClient<Channel> {
    KvClient::new(channel).max_decoding_message_size(usize::MAX)
}

/// Describes an error with all of its causes, which is where tonic and hyper keep the details.
pub fn causes(error: &(dyn std::error::Error + 'static)) -> String {
    let mut texts = Vec::from_iter(chain(error).map(ToString::to_string));
    texts.dedup();
    texts.join(": ")
}

/// Yields an error and then each of its causes.
pub fn chain<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> impl Iterator<Item = &'a (dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error), |error| error.source())
}
