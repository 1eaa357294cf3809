//! Starts a member on an etcd member's data directory.
//!
//! Writing the marker file cannot be undone, so everything that can refuse the start runs before
//! it. The caller has already read the flags, the TLS files and the token keys, and has bound its
//! ports. This module checks that the peers can reach the member, and that it can run beside any
//! that are still etcd. It then opens the new files as a restart would.

use std::net::IpAddr;

use chainfire_proto::internal::Identity;
use tokio::runtime::Runtime;

use super::{Error, sockets};
use crate::config::{Address, Config, Url};
use crate::etcd::Adoption;
use crate::etcd::mixed::entering;
use crate::net::{Dialer, Tls};
use crate::server::Recovered;
use crate::storage::DataDir;

/// Converts etcd's data, and opens the result with `open`. If either step fails, etcd's files are
/// unchanged and etcd can start again.
pub fn adopt(
    directory: &mut DataDir,
    config: &Config,
    dialer: &Dialer,
    runtime: &Runtime,
    open: impl FnOnce(&DataDir, Identity) -> Result<Recovered, Error>,
) -> Result<Recovered, Error> {
    let adoption = Adoption::read(directory, config)?;
    if let Some(urls) = urls_for_peers(&adoption, config) {
        check_peer_urls(&urls, config)?;
        check_peer_certificates(&urls, &dialer.tls)?;
    }
    let mode =
        runtime.block_on(entering::mode_of_adoption(&adoption, directory, config, dialer))?;
    adoption.complete(directory, mode, config, open)
}

/// Returns the URLs at which the other members reach this one, or `None` if it will have no peers.
pub fn urls_for_peers(adoption: &Adoption, config: &Config) -> Option<Vec<Url>> {
    let urls = adoption.member().peer_urls.iter().filter_map(|url| url.parse().ok());
    (adoption.has_peers() && !config.force_new_cluster).then(|| urls.collect())
}

pub fn check_peer_certificates(urls: &[Url], peer_tls: &Tls) -> Result<(), sockets::Error> {
    Ok(peer_tls.check_own_certificates(urls)?)
}

/// Refuses flags that clearly belong to another member. A proxy or address translation can lie
/// between a peer URL and its listener, so any URL that the flags advertise is accepted.
pub fn check_peer_urls(urls: &[Url], config: &Config) -> Result<(), Error> {
    let is_served = |url: &Url| {
        config.initial_advertise_peer_urls.contains(url)
            || config.listen_peer_urls.iter().any(|listener| may_serve(listener, url))
    };
    if urls.iter().any(is_served) {
        return Ok(());
    }
    Err(Error::Halted(format!(
        "cannot adopt {:?}: the other members reach this one at {urls:?}, which fits neither \
         --listen-peer-urls nor --initial-advertise-peer-urls; give the flags that etcd had",
        config.data_dir,
    )))
}

fn may_serve(listener: &Url, url: &Url) -> bool {
    let is_loopback =
        |host: &str| host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    let is_same_place = match (listener.address(), url.address()) {
        (Address::Tcp { host: bound, port: open }, Address::Tcp { host, port }) => {
            open == port && (is_loopback(&host) || !is_loopback(&bound))
        }
        (bound, address) => bound == address,
    };
    is_same_place && listener.is_tls() == url.is_tls()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_url_needs_a_listener_that_fits_it_or_a_flag_that_names_it() {
        let urls = ["http://m1:2380".parse().unwrap()];
        for (flag, fits) in [
            ("--listen-peer-urls=http://0.0.0.0:2380", true),
            ("--listen-peer-urls=http://10.0.0.1:2380", true),
            ("--initial-advertise-peer-urls=http://m1:2380", true),
            ("--listen-peer-urls=http://localhost:2380", false),
            ("--listen-peer-urls=http://10.0.0.1:2381", false),
            ("--listen-peer-urls=https://10.0.0.1:2380", false),
        ] {
            let config = Config::from_args(&[flag]).unwrap();
            assert_eq!(check_peer_urls(&urls, &config).is_ok(), fits, "{flag}");
        }
    }
}
