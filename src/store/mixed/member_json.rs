//! The JSON in which etcd describes a member.

use chainfire_proto::internal::Member;
use serde::{Deserialize, Serialize};

use crate::version;

/// A member, or some of its fields, in the JSON form of etcd's database, log and v2 store.
#[derive(Default, Deserialize, Serialize)]
#[serde(default, rename_all = "camelCase")]
pub struct MemberJson {
    id: u64,
    #[serde(rename = "peerURLs")]
    peer_urls: Option<Vec<String>>,
    is_learner: bool,
    name: String,
    #[serde(rename = "clientURLs")]
    client_urls: Option<Vec<String>>,
    /// This appears only in the log, where a promotion is a kind of addition.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_promote: bool,
}

impl MemberJson {
    pub fn parse(json: &[u8]) -> Option<Self> {
        serde_json::from_slice(json).ok()
    }

    pub fn to_vec(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("every field can be written as JSON")
    }
}

impl From<&Member> for MemberJson {
    fn from(member: &Member) -> Self {
        let Member { id, peer_urls, learner, name, client_urls, .. } = member.clone();
        let (peer_urls, client_urls) = (Some(peer_urls), Some(client_urls));
        Self { id, peer_urls, is_learner: learner, name, client_urls, is_promote: false }
    }
}

impl From<MemberJson> for Member {
    fn from(json: MemberJson) -> Self {
        let client_urls = json.client_urls.unwrap_or_default();
        Self {
            id: json.id,
            peer_urls: json.peer_urls.unwrap_or_default(),
            learner: json.is_learner,
            name: json.name,
            // A member that has started under etcd counts as started, at the first protocol level.
            protocol: if client_urls.is_empty() { 0 } else { version::FIRST_PROTOCOL },
            client_urls,
        }
    }
}
