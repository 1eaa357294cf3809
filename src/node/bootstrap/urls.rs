//! Compares lists of peer URLs.

use std::collections::BTreeSet;

use crate::config::{Address, Url};

/// Whether two lists of URLs are the same, as written or once their hosts are resolved.
pub async fn same_places(ours: &[String], theirs: &[String]) -> bool {
    let places = async |urls: &[String]| {
        let mut places = BTreeSet::new();
        for text in urls {
            places.insert(resolve(text).await.unwrap_or_else(|| text.clone()));
        }
        places
    };
    BTreeSet::from_iter(ours) == BTreeSet::from_iter(theirs)
        || places(ours).await == places(theirs).await
}

async fn resolve(text: &str) -> Option<String> {
    let Address::Tcp { host, port } = text.parse::<Url>().ok()?.address() else { return None };
    // The least address is taken, which prefers IPv4.
    let address = tokio::net::lookup_host((host, port)).await.ok()?.min()?;
    Some(format!("{}://{address}", text.split_once("://")?.0))
}

pub fn texts(urls: &[Url]) -> Vec<String> {
    urls.iter().map(Url::to_string).collect()
}
