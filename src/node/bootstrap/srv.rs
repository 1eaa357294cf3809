//! DNS discovery, in which each SRV record of a domain is one member.

use std::collections::BTreeSet;
use std::net::IpAddr;

use hickory_resolver::TokioResolver;
use hickory_resolver::config::LookupIpStrategy;
use hickory_resolver::net::NetError;
use hickory_resolver::proto::rr::RData;
use tracing::{info, warn};

use super::initial_members::InitialMembers;
use super::urls::to_strings;
use crate::config::{Address, InitialCluster, Srv, Url};

/// The SRV service names, each with the URL scheme of the members that it lists.
const SERVICES: [(&str, &str); 2] = [("_etcd-server-ssl", "https"), ("_etcd-server", "http")];

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot set up DNS: {0}")]
    Resolver(String),
    #[error("error querying DNS SRV records: {0}")]
    NoRecords(String),
    #[error("an SRV record is unusable: {0}")]
    BadRecord(String),
    #[error(
        "cannot find local etcd member in SRV records: they list {listed}, but \
         --initial-advertise-peer-urls is {advertised}"
    )]
    NotListed { listed: String, advertised: String },
}

pub(super) async fn discover(srv: &Srv, advertised: &[Url]) -> Result<InitialMembers, Error> {
    let resolver = system_resolver().map_err(|error| Error::Resolver(error.to_string()))?;
    discover_with(&resolver, srv, advertised).await
}

fn system_resolver() -> Result<TokioResolver, NetError> {
    let mut builder = TokioResolver::builder_tokio()?;
    builder.options_mut().ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
    builder.build()
}

/// Builds the initial members from the records. SRV records carry no member names, so each member
/// is named by its URL until it starts and publishes its own name. All initial members therefore
/// begin with the same membership.
async fn discover_with(
    resolver: &TokioResolver,
    srv: &Srv,
    advertised: &[Url],
) -> Result<InitialMembers, Error> {
    let listed = peer_urls(resolver, srv).await?;
    let mut members = InitialCluster::new();
    let mut own = None;
    for url in &listed {
        info!(node = %url, "got bootstrap from DNS for etcd-server");
        let mut name = url.to_string();
        if is_advertised(resolver, url, advertised).await {
            name = own.get_or_insert(name).clone();
        }
        members.entry(name).or_default().push(url.clone());
    }
    let own = own.ok_or_else(|| Error::NotListed {
        listed: to_strings(&listed).join(","),
        advertised: to_strings(advertised).join(","),
    })?;
    Ok(InitialMembers { members, own })
}

/// Returns the peer URLs in the records, sorted. It fails if there are none.
async fn peer_urls(resolver: &TokioResolver, srv: &Srv) -> Result<Vec<Url>, Error> {
    let dash = if srv.suffix.is_empty() { "" } else { "-" };
    let mut urls = BTreeSet::new();
    let mut failures = Vec::new();
    for (service, scheme) in SERVICES {
        let name = format!("{service}{dash}{}._tcp.{}", srv.suffix, srv.domain);
        let lookup = resolver.srv_lookup(name.as_str()).await;
        for record in lookup.iter().flat_map(|lookup| lookup.answers()) {
            // A target of `.` means that the service is not offered.
            if let RData::SRV(record) = &record.data
                && !record.target.is_root()
            {
                let host = record.target.to_ascii();
                let url = format!("{scheme}://{}:{}", host.trim_end_matches('.'), record.port);
                urls.insert(url.parse::<Url>().map_err(|e| Error::BadRecord(e.to_string()))?);
            }
        }
        // Most domains have only one of the two names.
        failures.push(match lookup {
            Err(error) if !error.is_no_records_found() => (name, Some(error)),
            _ => (name, None),
        });
    }

    if urls.is_empty() {
        let explain = |(name, error): (String, Option<NetError>)| match error {
            Some(error) => format!("{name}: {error}"),
            None => format!("{name} lists no member"),
        };
        return Err(Error::NoRecords(Vec::from_iter(failures.into_iter().map(explain)).join("; ")));
    }
    for (name, error) in failures {
        if let Some(error) = error {
            warn!(name, %error, "failed to resolve during SRV discovery");
        }
    }
    Ok(urls.into_iter().collect())
}

/// Whether `url` is one of `advertised`, as written or by its address.
async fn is_advertised(resolver: &TokioResolver, url: &Url, advertised: &[Url]) -> bool {
    if advertised.contains(url) {
        return true;
    }
    let listed = addresses(resolver, url).await;
    for own in advertised.iter().filter(|own| own.is_tls() == url.is_tls()) {
        if !addresses(resolver, own).await.is_disjoint(&listed) {
            return true;
        }
    }
    false
}

async fn addresses(resolver: &TokioResolver, url: &Url) -> BTreeSet<(IpAddr, u16)> {
    let Address::Tcp { host, port } = url.address() else { return BTreeSet::new() };
    if let Ok(ip) = host.parse() {
        return [(ip, port)].into();
    }
    let lookup = resolver.lookup_ip(host).await;
    lookup.iter().flat_map(|lookup| lookup.iter()).map(|ip| (ip, port)).collect()
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig};
    use hickory_resolver::net::runtime::TokioRuntimeProvider;
    use hickory_resolver::proto::op::{Message, OpCode};
    use hickory_resolver::proto::rr::Record;
    use hickory_resolver::proto::rr::rdata::{A, SRV};
    use tokio::net::UdpSocket;

    use super::*;
    use crate::config::parse_members;

    fn zone() -> Vec<Record> {
        let record = |name: &str, data| Record::from_rdata(name.parse().unwrap(), 60, data);
        let srv = |target: &str| RData::SRV(SRV::new(0, 0, 2380, target.parse().unwrap()));
        vec![
            record("_etcd-server._tcp.zone.test.", srv("b.zone.test.")),
            record("_etcd-server._tcp.zone.test.", srv("a.zone.test.")),
            record("_etcd-server-ssl._tcp.zone.test.", srv("c.zone.test.")),
            record("_etcd-server-ssl-blue._tcp.zone.test.", srv("a.zone.test.")),
            record("_etcd-server-blue._tcp.zone.test.", srv(".")),
            record("a.zone.test.", RData::A(A::new(127, 0, 0, 11))),
            record("b.zone.test.", RData::A(A::new(127, 0, 0, 12))),
        ]
    }

    /// Returns a resolver whose only server is one on loopback that serves `zone`.
    async fn resolver() -> TokioResolver {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let mut server = NameServerConfig::udp(Ipv4Addr::LOCALHOST.into());
        server.connections[0].port = socket.local_addr().unwrap().port();
        tokio::spawn(async move {
            let mut packet = [0; 1500];
            while let Ok((length, client)) = socket.recv_from(&mut packet).await {
                let request = Message::from_vec(&packet[..length]).unwrap();
                let query = request.queries[0].clone();
                let mut response = Message::response(request.metadata.id, OpCode::Query);
                response.add_answers(zone().into_iter().filter(|record| {
                    record.name == query.name && record.record_type() == query.query_type
                }));
                response.add_query(query);
                socket.send_to(&response.to_vec().unwrap(), client).await.unwrap();
            }
        });
        let config = ResolverConfig::from_name_servers(vec![server]);
        let mut builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::new());
        builder.options_mut().use_hosts_file = ResolveHosts::Never;
        builder.build().unwrap()
    }

    async fn initial_members(suffix: &str, advertised: &str) -> Result<InitialMembers, Error> {
        let srv = Srv { domain: "zone.test".into(), suffix: suffix.into() };
        discover_with(&resolver().await, &srv, &[advertised.parse().unwrap()]).await
    }

    #[tokio::test]
    async fn every_member_finds_itself_in_the_same_list() {
        let urls =
            ["http://a.zone.test:2380", "http://b.zone.test:2380", "https://c.zone.test:2380"];
        let members = parse_members(&urls.map(|url| format!("{url}={url}")).join(",")).unwrap();
        // The second member advertises its IP address, and the third has no address in the zone
        // yet.
        for (own, advertised) in urls.into_iter().zip([urls[0], "http://127.0.0.12:2380", urls[2]])
        {
            let expected = InitialMembers { members: members.clone(), own: own.into() };
            assert_eq!(initial_members("", advertised).await.unwrap(), expected);
        }
    }

    #[tokio::test]
    async fn a_suffix_picks_other_records() {
        let initial_members = initial_members("blue", "https://127.0.0.11:2380").await.unwrap();
        assert_eq!(Vec::from_iter(initial_members.members.keys()), ["https://a.zone.test:2380"]);
    }

    #[tokio::test]
    async fn a_member_that_is_not_listed_is_refused() {
        for advertised in
            ["https://127.0.0.11:2380", "http://127.0.0.11:1", "http://127.0.0.9:2380"]
        {
            let outcome = initial_members("", advertised).await;
            assert!(matches!(outcome, Err(Error::NotListed { .. })), "{advertised}: {outcome:?}");
        }
        let error =
            initial_members("red", "http://a.zone.test:2380").await.unwrap_err().to_string();
        assert!(error.ends_with("_etcd-server-red._tcp.zone.test lists no member"), "{error}");
    }
}
