//! The list of a cluster's initial members.

use std::collections::BTreeSet;

use chainfire_proto::internal::{Identity, Member, Membership};

use super::urls::to_strings;
use crate::config::{InitialCluster, Url};
use crate::store::{self, Members};

/// The initial members of the cluster, according to the flags or to discovery.
#[derive(Debug, PartialEq)]
pub struct InitialMembers {
    pub members: InitialCluster,
    /// This member's key in `members`.
    pub own: String,
}

impl InitialMembers {
    pub fn own_urls(&self) -> Vec<String> {
        self.members.get(&self.own).map(|urls| to_strings(urls)).unwrap_or_default()
    }

    /// Returns a URL that is listed more than once, if there is one.
    pub fn duplicate_url(&self) -> Option<&Url> {
        let mut seen = BTreeSet::new();
        self.members.values().flatten().find(|&url| !seen.insert(url))
    }

    /// Derives this member's identity and the membership of the new cluster, as etcd does.
    pub fn initial_cluster(&self, token: &str) -> (Identity, Members) {
        let member = |(name, urls): (&String, &Vec<Url>)| Member {
            id: store::member_id(&to_strings(urls), token),
            name: name.clone(),
            peer_urls: to_strings(urls),
            ..Default::default()
        };
        let members = Members::from(Membership {
            members: self.members.iter().map(member).collect(),
            removed: vec![],
        });
        let member_id = store::member_id(&self.own_urls(), token);
        let cluster_id = store::cluster_id(&members);
        (Identity { member_id, cluster_id }, members)
    }
}
