//! etcd's v3 discovery, in which the initial members register under a prefix in another cluster.
//!
//! The operator writes the cluster's size there, and each member writes its name and URLs. The
//! members that register first, by creation revision, form the initial cluster. The list is polled
//! until it is full. Unlike a watch, polling leaves nothing to resume after a lost connection.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::auth_client::AuthClient;
use chainfire_proto::etcdserverpb::kv_client::KvClient;
use chainfire_proto::etcdserverpb::range_request::{SortOrder, SortTarget};
use chainfire_proto::etcdserverpb::{AuthenticateRequest, PutRequest, RangeRequest};
use chainfire_proto::mvccpb::KeyValue;
use tokio::time::{sleep, timeout};
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::Channel;
use tonic::{Code, Request, Response, Status};
use tracing::{info, warn};

use super::initial_members::InitialMembers;
use super::urls::to_strings;
use crate::config::{InitialCluster, Url, V3Discovery, parse_members};
use crate::net::Dialer;
use crate::{net, store};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Tls(#[from] net::TlsError),
    #[error(
        "size key not found; put the number of members at /_etcd/registry/<token>/_config/size"
    )]
    NoSize,
    #[error("size key is bad; it must hold a whole number from 1 up")]
    BadSize,
    #[error("cluster is full; use a new --discovery-token, or add this member to the cluster")]
    Full,
    #[error("a member's registration {0}")]
    BadMember(String),
    #[error("two members have registered as {0:?}; give each its own --name, and use a new token")]
    SameName(String),
    #[error("{0}")]
    Denied(String),
    /// The discovery cluster cannot be reached. This is the only error that is retried.
    #[error("{0}")]
    Unavailable(String),
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        let message = net::explain(&status);
        match status.code() {
            // This error goes away after authenticating again.
            _ if message.ends_with("revision of auth store is old") => Self::Unavailable(message),
            Code::InvalidArgument | Code::PermissionDenied => Self::Denied(message),
            _ => Self::Unavailable(message),
        }
    }
}

/// Registers this member and waits for the other initial members, without a time limit.
pub(super) async fn discover(
    discovery: &V3Discovery,
    name: &str,
    urls: &[Url],
) -> Result<InitialMembers, Error> {
    let dialer = Dialer::for_client(
        discovery.dial_timeout,
        discovery.cert.as_deref(),
        discovery.key.as_deref(),
        discovery.ca.as_deref(),
        discovery.skip_verify,
    )?;
    let id = store::member_id(&to_strings(urls), &discovery.token);
    let pairs: Vec<_> = urls.iter().map(|url| format!("{name}={url}")).collect();
    let mut backoff = FIRST_BACKOFF;
    loop {
        for endpoint in &discovery.endpoints {
            let attempt = async {
                Session::open(discovery, &dialer, endpoint)
                    .await?
                    .register(id, &pairs.join(","))
                    .await
            };
            match attempt.await {
                Err(Error::Unavailable(error)) => {
                    warn!(%endpoint, error, "retry connecting to discovery service");
                }
                registrations => {
                    return Ok(InitialMembers {
                        members: members(&registrations?)?,
                        own: name.into(),
                    });
                }
            }
        }
        sleep(backoff).await;
        backoff = MAX_BACKOFF.min(backoff * 2);
    }
}

fn members(registrations: &[KeyValue]) -> Result<InitialCluster, Error> {
    let mut members = InitialCluster::new();
    for member in registrations {
        let listed = parse_members(&String::from_utf8_lossy(&member.value));
        let listed = Vec::from_iter(listed.map_err(Error::BadMember)?);
        let Ok([(name, urls)]) = <[_; 1]>::try_from(listed) else {
            return Err(Error::BadMember("does not name exactly one member".into()));
        };
        if members.insert(name.clone(), urls).is_some() {
            return Err(Error::SameName(name));
        }
    }
    Ok(members)
}

/// A connection to one endpoint of the discovery cluster, with an auth token if one is needed.
struct Session<'a> {
    discovery: &'a V3Discovery,
    channel: Channel,
    auth_token: Option<AsciiMetadataValue>,
}

impl<'a> Session<'a> {
    async fn open(
        discovery: &'a V3Discovery,
        dialer: &Dialer,
        endpoint: &Url,
    ) -> Result<Self, Error> {
        let channel = dialer.connect(&[endpoint.to_string()]).await;
        let channel = channel.map_err(|error| Error::Unavailable(error.to_string()))?;
        let mut session = Self { discovery, channel, auth_token: None };

        let (name, password) = (discovery.user.clone(), discovery.password.0.clone());
        if !name.is_empty() && !password.is_empty() {
            let mut auth = AuthClient::new(session.channel.clone());
            match session
                .with_timeout(auth.authenticate(AuthenticateRequest { name, password }))
                .await
            {
                Ok(response) => session.auth_token = response.token.parse().ok(),
                Err(status) if status.message().ends_with("authentication is not enabled") => {}
                Err(status) => return Err(status.into()),
            }
        }
        Ok(session)
    }

    /// Registers this member, and returns the registrations of the initial members once all are
    /// there.
    async fn register(&self, id: u64, registration: &str) -> Result<Vec<KeyValue>, Error> {
        let size = self.size().await?;
        let key = self.key(&format!("members/{id:x}"));
        let mut seen = BTreeSet::new();
        loop {
            let registrations = self.first_registrations(size).await?;
            let is_complete = registrations.len() >= size as usize;
            match registrations.iter().find(|member| member.key == key) {
                Some(own) if own.value == registration => {}
                None if is_complete => return Err(Error::Full),
                _ => {
                    self.put(key.clone(), registration).await?;
                    info!(size, "registered with the discovery service; waiting for peers");
                    continue;
                }
            }
            for member in registrations.iter().filter(|member| !seen.contains(&member.key)) {
                let peer = String::from_utf8_lossy(&member.value);
                info!(%peer, "found peer from discovery service");
            }
            if is_complete {
                return Ok(registrations);
            }
            seen = registrations.into_iter().map(|member| member.key).collect();
            sleep(POLL_INTERVAL).await;
        }
    }

    async fn size(&self) -> Result<u32, Error> {
        let request = RangeRequest { key: self.key("_config/size"), ..Default::default() };
        let value = self.range(request).await?.pop().ok_or(Error::NoSize)?.value;
        String::from_utf8_lossy(&value).parse().ok().filter(|size| *size > 0).ok_or(Error::BadSize)
    }

    async fn first_registrations(&self, count: u32) -> Result<Vec<KeyValue>, Status> {
        self.range(RangeRequest {
            key: self.key("members/"),
            range_end: self.key("members0"),
            limit: count.into(),
            sort_order: SortOrder::Ascend.into(),
            sort_target: SortTarget::Create.into(),
            ..Default::default()
        })
        .await
    }

    fn key(&self, path: &str) -> Bytes {
        format!("/_etcd/registry/{}/{path}", self.discovery.token.trim_matches('/')).into()
    }

    async fn range(&self, request: RangeRequest) -> Result<Vec<KeyValue>, Status> {
        let mut kv = KvClient::new(self.channel.clone());
        Ok(self.with_timeout(kv.range(self.with_token(request))).await?.kvs)
    }

    async fn put(&self, key: Bytes, value: &str) -> Result<(), Status> {
        let request = PutRequest { key, value: value.to_owned().into(), ..Default::default() };
        let mut kv = KvClient::new(self.channel.clone());
        self.with_timeout(kv.put(self.with_token(request))).await.map(drop)
    }

    fn with_token<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(token) = &self.auth_token {
            request.metadata_mut().insert("token", token.clone());
        }
        request
    }

    async fn with_timeout<T>(
        &self,
        request: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, Status> {
        match timeout(self.discovery.request_timeout, request).await {
            Ok(response) => response.map(Response::into_inner),
            Err(_) => Err(Status::deadline_exceeded("no response within the request timeout")),
        }
    }
}
