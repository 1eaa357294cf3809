//! Finding the users' keys in the v2 store of etcd 3.4 and 3.5, which Chainfire does not carry over.

use std::collections::{BTreeMap, BTreeSet};

use chainfire_proto::internal::{EtcdEntry, EtcdV2Request};
use prost::Message;
use serde::Deserialize;
use serde::de::IgnoredAny;

/// Returns the keys and directories at the top of the v2 keyspace, given the v2 store of a `.snap`
/// file and the log after it. Every write in the log is taken to succeed, and no key to expire.
pub fn top_level(v2_store: &[u8], entries: &[EtcdEntry]) -> BTreeSet<String> {
    let store = serde_json::from_slice::<Store>(v2_store).ok();
    let stored = store.and_then(|store| store.root.children.keys.children).unwrap_or_default();
    let mut keys = BTreeSet::from_iter(stored.into_keys().map(|name| format!("/{name}")));
    for request in entries.iter().filter_map(|entry| EtcdV2Request::decode(&entry.data[..]).ok()) {
        let Some(path) = request.path.strip_prefix("/1/") else { continue };
        let name = path.split_once('/').map_or(path, |(name, _)| name);
        match request.method.as_str() {
            "PUT" | "POST" => keys.insert(format!("/{name}")),
            // A directory outlives the keys in it.
            "DELETE" if name == path => keys.remove(&format!("/{name}")),
            _ => continue,
        };
    }
    keys
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Store {
    root: Node<Folders>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Node<C> {
    children: C,
}

#[derive(Deserialize)]
struct Folders {
    /// The users' keys. Those below the top are skipped, since they may be nested deeper than the
    /// parser allows.
    #[serde(rename = "1")]
    keys: Node<Option<BTreeMap<String, IgnoredAny>>>,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(method: &str, path: &str) -> EtcdEntry {
        let request = EtcdV2Request { method: method.into(), path: path.into(), value: "v".into() };
        EtcdEntry { data: request.encode_to_vec().into(), ..Default::default() }
    }

    #[test]
    fn the_log_adds_keys_to_those_of_the_snapshot_and_removes_them() {
        let deep = format!("{}null{}", r#"{"Children":"#.repeat(500), "}".repeat(500));
        let store = format!(
            r#"{{"Root":{{"Children":{{"0":{{}},"1":{{"Children":{{"deep":{deep},"gone":{{}}}}}}}}}}}}"#
        );
        let entries = [
            entry("PUT", "/0/version"),
            entry("QGET", "/1/read"),
            entry("DELETE", "/1/gone"),
            entry("POST", "/1/queue/a"),
            entry("DELETE", "/1/queue/a"),
        ];
        assert_eq!(Vec::from_iter(top_level(store.as_bytes(), &entries)), ["/deep", "/queue"]);
        assert_eq!(Vec::from_iter(top_level(b"", &entries)), ["/queue"]);
    }
}
