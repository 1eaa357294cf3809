//! Asks each member of a running cluster for the facts that a check needs.

use std::collections::BTreeSet;

use bytes::Bytes;
use chainfire_client::{Client, Error, Keys, Member, Result};
use chainfire_proto::etcdserverpb::StatusResponse;
use futures_util::future::join_all;
use serde_json::Value;
use tonic::Code;

use crate::cli::tools::output::text;
use crate::config::Url;
use crate::etcd::{Minor, Version};
use crate::net::{Dialer, HttpClient};
use crate::store::{RESERVED_PREFIX, is_foreign};

/// The start of the line of metrics in which etcd 3.6 and later give the gate `LeaseCheckpoint`.
const LEASE_CHECKPOINT_SERIES: &str = r#"etcd_server_feature_enabled{name="LeaseCheckpoint","#;

pub struct Survey {
    /// Each member, with what it said or with the reason why it said nothing.
    pub members: Vec<(Member, std::result::Result<Server, String>)>,
    /// The target of a downgrade that is under way.
    pub downgrade: Result<Option<String>>,
    pub reserved: Result<ReservedKeys>,
}

/// What one member says of itself.
#[derive(Clone, Default)]
pub struct Server {
    /// The URL at which it responded.
    url: String,
    pub status: StatusResponse,
    pub is_chainfire: bool,
    /// Whether the gate `LeaseCheckpoint` is on, if the member's metrics say so.
    pub has_lease_checkpoints: Option<bool>,
    /// The top of the v2 keyspace, if the member serves it.
    pub v2_keys: Option<BTreeSet<String>>,
}

#[derive(Default)]
pub struct ReservedKeys {
    /// The first reserved key that lies in none of Chainfire's own folders.
    pub foreign: Option<String>,
    /// Those of Chainfire's own folders that hold keys, up to that key.
    pub folders: Vec<String>,
}

impl Survey {
    /// Fails only if the cluster does not list its members.
    pub async fn take(client: &Client, endpoints: Vec<String>, dialer: &Dialer) -> Result<Self> {
        let listed = client.members().await?;
        // The given endpoints may reach members whose own URLs cannot be reached from here.
        let mut urls = BTreeSet::from_iter(endpoints);
        urls.extend(listed.iter().flat_map(|member| member.client_urls.clone()));
        let responses =
            join_all(urls.iter().map(|url| async move { (url, ask(client, dialer, url).await) }));
        let responses = responses.await;
        let members = Vec::from_iter(listed.into_iter().map(|member| {
            let server = response_of(&member, &responses);
            (member, server)
        }));
        let servers = members.iter().filter_map(|(_, server)| server.as_ref().ok());
        let etcd_servers = Vec::from_iter(servers.filter(|server| !server.is_chainfire));
        let downgrade = downgrade_target(client, &etcd_servers).await;
        Ok(Self { members, downgrade, reserved: reserved_keys(client).await })
    }

    /// Yields the members that responded.
    pub fn servers(&self) -> impl Iterator<Item = (&Member, &Server)> {
        self.members.iter().filter_map(|(member, server)| Some((member, server.as_ref().ok()?)))
    }

    /// Yields the members that responded and run etcd.
    pub fn etcd_servers(&self) -> impl Iterator<Item = (&Member, &Server)> {
        self.servers().filter(|(_, server)| !server.is_chainfire)
    }
}

impl Server {
    pub fn version(&self) -> Option<Version> {
        self.status.version.parse().ok()
    }

    /// Whether the release can hold users' keys in a v2 store. Later ones refuse to start with any.
    pub fn may_have_v2_keys(&self) -> bool {
        self.version()
            .is_some_and(|version| version.cluster_version() < Minor::V3_6.cluster_version())
    }
}

/// Picks a member's response by its id, since a URL may lead to another member.
fn response_of(
    member: &Member,
    responses: &[(&String, Result<Server>)],
) -> std::result::Result<Server, String> {
    let mut servers = responses.iter().filter_map(|(_, server)| server.as_ref().ok());
    let is_member =
        |server: &&Server| server.status.header.is_some_and(|header| header.member_id == member.id);
    servers.find(is_member).cloned().ok_or_else(|| {
        match responses.iter().find(|(url, _)| member.client_urls.contains(url)) {
            Some((_, Err(Error::Unavailable(cause)))) => cause.clone(),
            Some((_, Err(error))) => error.to_string(),
            Some((url, Ok(_))) => format!("another member responds at {url}"),
            None => "it has never started".to_owned(),
        }
    })
}

async fn ask(client: &Client, dialer: &Dialer, url: &str) -> Result<Server> {
    let client = client.at(url)?;
    let status = client.status_response().await?;
    // Chainfire gives an etcd version in its status, so only its own services tell it from etcd.
    let is_chainfire = match client.overview().await {
        Ok(_) | Err(Error::Denied(_)) => true,
        Err(Error::Refused { code, .. }) if code == Code::Unimplemented as i32 => false,
        Err(error) => return Err(error),
    };
    let mut server = Server { url: url.to_owned(), status, is_chainfire, ..Server::default() };
    if let (false, Ok(url)) = (server.is_chainfire, url.parse::<Url>()) {
        // A member need not serve HTTP at this URL, and what it does not say stays unknown.
        if server.may_have_v2_keys() {
            server.v2_keys =
                HttpClient::new(dialer, &url).get("/v2/keys/").await.ok().and_then(v2_keys);
        } else {
            let metrics = HttpClient::new(dialer, &url).get("/metrics").await.ok();
            server.has_lease_checkpoints = metrics.and_then(has_lease_checkpoints);
        }
    }
    Ok(server)
}

fn has_lease_checkpoints(metrics: Bytes) -> Option<bool> {
    let mut lines = str::from_utf8(&metrics).ok()?.lines();
    lines.find(|line| line.starts_with(LEASE_CHECKPOINT_SERIES)).map(|line| line.ends_with(" 1"))
}

fn v2_keys(listing: Bytes) -> Option<BTreeSet<String>> {
    let listing: Value = serde_json::from_slice(&listing).ok()?;
    let nodes = listing.get("node")?.get("nodes").and_then(Value::as_array).into_iter().flatten();
    Some(nodes.filter_map(|node| Some(node.get("key")?.as_str()?.to_owned())).collect())
}

async fn downgrade_target(client: &Client, servers: &[&Server]) -> Result<Option<String>> {
    let mut reported = servers.iter().filter_map(|server| server.status.downgrade_info.as_ref());
    if let Some(downgrade) = reported.find(|downgrade| downgrade.enabled) {
        return Ok(Some(downgrade.target_version.clone()));
    }
    // etcd 3.5 reports a downgrade only by refusing another, and its learners take no such request.
    let is_voter_of_3_5 = |server: &&&Server| {
        !server.status.is_learner
            && server.version().and_then(Version::known_minor) == Some(Minor::V3_5)
    };
    let Some(server) = servers.iter().find(is_voter_of_3_5) else { return Ok(None) };
    match client.at(&server.url)?.validate_downgrade("3.4").await {
        Err(Error::Refused { message, .. }) if message.ends_with("downgrade job in progress") => {
            Ok(Some("3.4.0".into()))
        }
        Ok(()) | Err(Error::Refused { .. }) => Ok(None),
        Err(error) => Err(error),
    }
}

/// Reads the first key of each folder under the reserved prefix, until one is foreign.
async fn reserved_keys(client: &Client) -> Result<ReservedKeys> {
    // A folder ends with `/`, and `0` is the next character.
    let end_of = |folder: &str| format!("{}0", folder.trim_end_matches('/'));
    let (mut found, mut start) = (ReservedKeys::default(), RESERVED_PREFIX.to_owned());
    loop {
        let page = client.scan(Keys::range(&start, end_of(RESERVED_PREFIX)), 1).next_page().await?;
        let Some(first) = page.into_iter().flatten().next() else { return Ok(found) };
        let key = text(&first.key);
        if is_foreign(&first.key) {
            return Ok(ReservedKeys { foreign: Some(key), ..found });
        }
        // The prefix has two slashes, and the folder's name ends with the third.
        let folder = String::from_iter(key.split_inclusive('/').take(3));
        start = end_of(&folder);
        found.folders.push(folder);
    }
}
