//! Describing a state as etcd's Raft snapshots do: by Raft's configuration, and by a v2 store.
//!
//! etcd 3.5 takes its members and its cluster version from that store, and 3.6 requires one.

use chainfire_proto::internal::Member;
use serde_json::{Map, Value, json};

use crate::etcd::files::RaftSnapshot;
use crate::etcd::releases::Minor;
use crate::store::{Members, View};

pub fn describe(view: &View, release: Minor) -> RaftSnapshot {
    let (voters, learners) = view.members.ids_by_role();
    let v2_store = store_of(&view.members, release).to_string().into();
    RaftSnapshot { position: view.applied, voters, learners, v2_store }
}

fn store_of(members: &Members, release: Minor) -> Value {
    let member = |member: &Member| {
        let path = format!("/0/members/{:x}", member.id);
        let raft = json!({ "peerURLs": member.peer_urls, "isLearner": member.learner });
        let attributes = json!({ "name": member.name, "clientURLs": member.client_urls });
        let parts = [("raftAttributes", raft), ("attributes", attributes)];
        folder(&path, parts.map(|(name, value)| key(&format!("{path}/{name}"), value.to_string())))
    };
    let removed = members.membership().removed.iter();
    let removed = removed.map(|id| key(&format!("/0/removed_members/{id:x}"), String::new()));
    let cluster = [
        folder("/0/members", members.iter().map(member)),
        folder("/0/removed_members", removed),
        key("/0/version", release.cluster_version().to_string()),
    ];
    let root = folder("/", [folder("/0", cluster), folder("/1", [])]);
    json!({ "Root": root, "CurrentIndex": 1, "CurrentVersion": 2 })
}

fn folder(path: &str, children: impl IntoIterator<Item = Value>) -> Value {
    let named = |child: Value| {
        let name = child["Path"].as_str().and_then(|path| path.rsplit('/').next());
        (name.unwrap_or_default().to_owned(), child)
    };
    node(path, String::new(), Some(children.into_iter().map(named).collect()))
}

fn key(path: &str, value: String) -> Value {
    node(path, value, None)
}

fn node(path: &str, value: String, children: Option<Map<String, Value>>) -> Value {
    json!({
        "Path": path,
        "Value": value,
        "Children": children,
        "CreatedIndex": 1,
        "ModifiedIndex": 1,
        "ExpireTime": "0001-01-01T00:00:00Z",
    })
}
