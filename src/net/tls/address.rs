//! Matches hosts to certificates: the name that a server's certificate must have, and the address
//! that a peer must connect from.

use std::future::ready;
use std::net::IpAddr;

use chainfire_tls::{Certificate, Refusal};
use futures_util::{StreamExt, stream};
use hickory_resolver::TokioResolver;
use hickory_resolver::proto::rr::RData;

use crate::config::{Address, Url};

const MAX_CONCURRENT_LOOKUPS: usize = 4;

/// Returns the name that the server's certificate must have. A unix URL can give one in the form
/// `unixs://host:1`.
pub fn certificate_host(url: &Url) -> String {
    match url.address() {
        Address::Tcp { host, .. } => host,
        Address::Unix(path) => match path.to_string_lossy().split_once(':') {
            Some((host, _)) if !host.contains('/') => host.to_owned(),
            _ => "localhost".to_owned(),
        },
    }
}

/// Fails unless the certificate names `ip`, or a host with that address. As in etcd, a certificate
/// that names no host is accepted from anywhere.
pub async fn check(certificate: &Certificate<'_>, ip: IpAddr) -> Result<(), Refusal> {
    let names: Vec<_> = certificate.dns_names().map(str::to_ascii_lowercase).collect();
    let ips: Vec<_> = certificate.ip_addresses().collect();
    if (names.is_empty() && ips.is_empty()) || ips.contains(&ip) {
        return Ok(());
    }
    // Either a forward or a reverse lookup is enough, so a slow one must not delay the other.
    let is_named = !names.is_empty()
        && tokio::select! {
            true = forward_lookup_matches(&names, ip) => true,
            true = reverse_lookup_matches(ip, &names) => true,
            else => false,
        };
    is_named.then_some(()).ok_or_else(|| certificate.wrong_host(&ip.to_string()))
}

async fn forward_lookup_matches(names: &[String], ip: IpAddr) -> bool {
    let mut names = names.to_vec();
    names.retain(|name| !name.starts_with('*'));
    let resolves = |name: String| async move {
        let found = tokio::net::lookup_host((name, 0)).await;
        found.is_ok_and(|mut found| found.any(|address| address.ip().to_canonical() == ip))
    };
    stream::iter(names).map(resolves).buffer_unordered(MAX_CONCURRENT_LOOKUPS).any(ready).await
}

async fn reverse_lookup_matches(ip: IpAddr, names: &[String]) -> bool {
    // Building a resolver blocks, because it reads the system's configuration files.
    let resolver = tokio::task::spawn_blocking(|| TokioResolver::builder_tokio()?.build());
    let Ok(Ok(resolver)) = resolver.await else { return false };
    let Ok(found) = resolver.reverse_lookup(ip).await else { return false };
    found.answers().iter().any(|record| {
        let RData::PTR(host) = &record.data else { return false };
        let host = host.to_lowercase().to_ascii();
        names.iter().any(|name| covers(name, host.trim_end_matches('.')))
    })
}

/// Whether the certificate's `name` matches `host`. In this check, etcd lets a wildcard stand for
/// any number of labels, and the names of Kubernetes pods rely on that.
fn covers(name: &str, host: &str) -> bool {
    match name.strip_prefix('*') {
        Some(domain) => domain.starts_with('.') && host.ends_with(domain),
        None => name == host,
    }
}

#[cfg(test)]
mod tests {
    use super::covers;

    #[test]
    fn a_wildcard_covers_only_hosts_under_its_domain() {
        assert!(covers("*.db.svc", "a.db.svc") && covers("*.db.svc", "a.b.db.svc"));
        assert!(!covers("*.db.svc", "db.svc") && !covers("*.db.svc", "adb.svc"));
        assert!(!covers("*", "a") && !covers("db.svc", "a.db.svc"));
    }
}
