//! Compares lists of peer URLs.

use std::collections::BTreeSet;

use crate::config::{Address, Url};

/// Whether two lists of URLs are the same, as written or once their hosts are resolved.
pub async fn same_addresses(ours: &[String], theirs: &[String]) -> bool {
    let addresses = async |urls: &[String]| {
        let mut addresses = BTreeSet::new();
        for text in urls {
            addresses.insert(resolve(text).await.unwrap_or_else(|| text.clone()));
        }
        addresses
    };
    BTreeSet::from_iter(ours) == BTreeSet::from_iter(theirs)
        || addresses(ours).await == addresses(theirs).await
}

async fn resolve(text: &str) -> Option<String> {
    let Address::Tcp { host, port } = text.parse::<Url>().ok()?.address() else { return None };
    // The least address is taken, which prefers IPv4.
    let address = tokio::net::lookup_host((host, port)).await.ok()?.min()?;
    Some(format!("{}://{address}", text.split_once("://")?.0))
}

pub fn to_strings(urls: &[Url]) -> Vec<String> {
    urls.iter().map(Url::to_string).collect()
}
