//! Calling the routes on one etcd member's peer URL.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use chainfire_proto::internal::{Member, Membership};
use http::{Request, Response, StatusCode};
use serde::de::DeserializeOwned;
use tokio::sync::Semaphore;

use super::protocol::{self, HashKv, Versions};
use crate::etcd::releases::Version;
use crate::net::{Dialer, HttpClient};
use crate::store::mixed::MemberJson;

/// HTTP/1.1 needs a connection for each request under way, so further lease requests wait.
const MAX_LEASE_REQUESTS: usize = 32;
/// The bound on a refusal's text in an error message.
const MAX_REFUSAL_CHARS: usize = 200;

/// A member that has responded as etcd.
pub struct EtcdClient {
    pub version: Version,
    pub http: HttpClient,
    timeout: Duration,
    lease_requests: Semaphore,
}

impl EtcdClient {
    /// Asks the first of `urls` that responds for its version. Returns `None` unless that is etcd.
    pub async fn probe(dialer: &Dialer, urls: &[String]) -> Option<Self> {
        for url in urls.iter().filter_map(|url| url.parse().ok()) {
            let http = HttpClient::new(dialer, &url);
            let Ok(body) = http.get(protocol::VERSION).await else { continue };
            let versions = serde_json::from_slice::<Versions>(&body).ok();
            let version = versions.filter(|it| it.chainfire.is_none())?.etcdserver.parse().ok()?;
            let lease_requests = Semaphore::new(MAX_LEASE_REQUESTS);
            return Some(Self { version, http, timeout: dialer.timeout, lease_requests });
        }
        None
    }

    /// Returns the cluster's id and members. etcd does not list the removed ones.
    pub async fn members(&self) -> io::Result<(u64, Membership)> {
        let request =
            Request::get(protocol::MEMBERS).body(Bytes::new()).map_err(io::Error::other)?;
        let response = self.http.exchange(request, self.timeout).await?;
        let cluster_id = protocol::id_in(response.headers(), protocol::CLUSTER_ID);
        let members: Vec<MemberJson> = json(response)?;
        let members = members.into_iter().map(Member::from).collect();
        let cluster_id = cluster_id.ok_or_else(|| io::Error::other("it names no cluster"))?;
        Ok((cluster_id, Membership { members, removed: Vec::new() }))
    }

    /// Returns `None` if etcd does not respond, which it can do only with a quorum.
    pub async fn is_downgrading(&self) -> Option<bool> {
        Some(self.http.get(protocol::DOWNGRADE_ENABLED).await.ok()? == "true")
    }

    /// Has etcd scan its store, and hash it up to `revision`. 0 means its latest.
    pub async fn hash_kv(&self, revision: i64, timeout: Duration) -> io::Result<HashKv> {
        let body = Bytes::from(format!(r#"{{"revision":{revision}}}"#));
        let request = Request::get(protocol::HASH_KV).body(body).map_err(io::Error::other)?;
        json(self.http.exchange(request, timeout).await?)
    }

    /// Sends a request to the leader's lessor. Returns `None` if there is no such lease.
    pub async fn lease_request<T: prost::Message + Default>(
        &self,
        path: &str,
        request: impl prost::Message,
    ) -> io::Result<Option<T>> {
        let _permit = self.lease_requests.acquire().await.map_err(io::Error::other)?;
        let request = Request::post(path).body(request.encode_to_vec().into());
        let response = self.http.exchange(request.map_err(io::Error::other)?, self.timeout).await?;
        match response.status() {
            StatusCode::OK => Ok(Some(T::decode(response.into_body())?)),
            // A proxy may give this status too, and a client must not be told that its lease is gone.
            StatusCode::NOT_FOUND
                if response.body().starts_with(protocol::LEASE_NOT_FOUND.as_bytes()) =>
            {
                Ok(None)
            }
            _ => Err(refusal(&response)),
        }
    }
}

/// Describes a response that is not a success.
pub fn refusal(response: &Response<Bytes>) -> io::Error {
    let text = String::from_utf8_lossy(response.body());
    let text: String = text.trim().chars().take(MAX_REFUSAL_CHARS).collect();
    io::Error::other(format!("{text} (HTTP {})", response.status().as_u16()))
}

fn json<T: DeserializeOwned>(response: Response<Bytes>) -> io::Result<T> {
    match response.status() {
        StatusCode::OK => Ok(serde_json::from_slice(response.body())?),
        _ => Err(refusal(&response)),
    }
}
