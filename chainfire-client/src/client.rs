//! The client, its builder, and its clones with other settings.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use crate::endpoints::{Channel, Connection, Endpoints};
use crate::login::Login;
use crate::{Error, IntoEndpoints, ReadConsistency, Result, Tls, WriteConsistency};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// A timeout that is unlimited in practice, but does not overflow when added to an `Instant`.
const MAX_TIMEOUT: Duration = Duration::from_secs(1 << 30);

/// A handle to a cluster. Clones are cheap, and share their connections.
#[derive(Clone)]
pub struct Client {
    pub(crate) endpoints: Arc<Endpoints>,
    pub(crate) login: Option<Arc<Login>>,
    pub(crate) timeout: Duration,
    pub(crate) reads: ReadConsistency,
    pub(crate) writes: WriteConsistency,
    seen_revision: Arc<AtomicI64>,
}

/// Collects the settings of a [`Client`].
#[must_use]
pub struct ClientBuilder {
    endpoints: Vec<String>,
    tls: Option<Tls>,
    login: Option<Login>,
    timeout: Duration,
}

impl Client {
    /// Connects without TLS settings or a login, and waits until a member responds.
    pub async fn connect(endpoints: impl IntoEndpoints) -> Result<Self> {
        Self::builder(endpoints).connect().await
    }

    /// Returns a builder, for a client that needs TLS, a login or another timeout.
    pub fn builder(endpoints: impl IntoEndpoints) -> ClientBuilder {
        let endpoints = endpoints.into_endpoints();
        ClientBuilder { endpoints, tls: None, login: None, timeout: DEFAULT_TIMEOUT }
    }

    /// Returns a client of a member in this process. Only the crate `chainfire` may rely on this.
    #[doc(hidden)]
    pub fn in_process(channel: Channel) -> Self {
        let connection = Connection { endpoint: "this process".into(), channel };
        Self::over(Endpoints::new(None, vec![connection]))
    }

    /// Returns a clone with this timeout. It applies to each request, with all of its retries.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(MAX_TIMEOUT), ..self.clone() }
    }

    /// Returns a clone that reads keys with this consistency.
    #[must_use]
    pub fn with_reads(&self, reads: ReadConsistency) -> Self {
        Self { reads, ..self.clone() }
    }

    /// Returns a clone that writes keys with this consistency.
    #[must_use]
    pub fn with_writes(&self, writes: WriteConsistency) -> Self {
        Self { writes, ..self.clone() }
    }

    /// Returns a clone that acts as this user. It logs in before its first request.
    #[must_use]
    pub fn with_login(&self, user: impl Into<String>, password: impl Into<String>) -> Self {
        Self { login: Some(Arc::new(Login::new(user.into(), password.into()))), ..self.clone() }
    }

    /// Changes the endpoints of this client and of all its clones.
    pub fn set_endpoints(&self, endpoints: impl IntoEndpoints) -> Result<()> {
        self.endpoints.replace(endpoints.into_endpoints())
    }

    /// The latest revision that this client or a clone has read, written or watched.
    pub fn seen_revision(&self) -> i64 {
        self.seen_revision.load(Relaxed)
    }

    /// Makes later [sequential](ReadConsistency::Sequential) reads see at least this revision. Use
    /// it for a revision that another process has passed on.
    pub fn note_revision(&self, revision: i64) {
        self.seen_revision.fetch_max(revision, Relaxed);
    }

    fn over(endpoints: Endpoints) -> Self {
        Self {
            endpoints: Arc::new(endpoints),
            login: None,
            timeout: DEFAULT_TIMEOUT,
            reads: ReadConsistency::default(),
            writes: WriteConsistency::default(),
            seen_revision: Arc::default(),
        }
    }
}

impl ClientBuilder {
    /// Uses TLS with every endpoint. Without this setting, only `https` endpoints use TLS.
    pub fn tls(self, tls: Tls) -> Self {
        Self { tls: Some(tls), ..self }
    }

    /// Logs in as this user, and logs in again whenever the token has expired.
    pub fn login(self, user: impl Into<String>, password: impl Into<String>) -> Self {
        Self { login: Some(Login::new(user.into(), password.into())), ..self }
    }

    /// Sets the timeout of each request, with all of its retries. The default is 10 seconds.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Builds the client, and waits until a member has responded and has accepted the login, if
    /// there is one.
    pub async fn connect(self) -> Result<Client> {
        if self.endpoints.is_empty() {
            return Err(Error::Setup("no endpoint was given".into()));
        }
        let client = self.build()?;
        match client.status().await {
            // The member has responded, and may allow other requests or a later login.
            Err(Error::Denied(_)) if client.login.is_none() => Ok(client),
            outcome => outcome.map(|_| client),
        }
    }

    /// Builds the client without connecting. Its endpoints may be [set](Client::set_endpoints)
    /// later.
    pub fn build(self) -> Result<Client> {
        let client = Client::over(Endpoints::new(self.tls, Vec::new()));
        client.set_endpoints(self.endpoints)?;
        Ok(Client { login: self.login.map(Arc::new), ..client.with_timeout(self.timeout) })
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let endpoint = self.endpoints.current().map(|connection| connection.endpoint);
        f.debug_struct("Client").field("endpoint", &endpoint).finish_non_exhaustive()
    }
}
