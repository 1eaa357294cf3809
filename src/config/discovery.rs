//! The discovery settings, by which a member without data finds the other members of its cluster.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use super::resolve::Draft;
use super::source::Given;
use super::value::{Field, Value, fields};
use super::{Error, Url};

/// The peer URLs of each initial member, sorted, by member name.
pub type InitialCluster = BTreeMap<String, Vec<Url>>;

/// A way to find the initial members when `--initial-cluster` does not list them.
#[derive(Clone, Debug, PartialEq)]
pub enum Discovery {
    Srv(Srv),
    Registry(Box<Registry>),
}

/// The DNS SRV records that list the members.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Srv {
    pub domain: String,
    /// The suffix of the SRV service name. It may be empty.
    pub suffix: String,
}

/// The settings of etcd's v3 discovery, in which the initial members register with another cluster.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Registry {
    /// The client URLs of the discovery cluster. There is at least one.
    pub endpoints: Vec<Url>,
    pub token: String,
    pub dial_timeout: Duration,
    pub request_timeout: Duration,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub ca: Option<PathBuf>,
    pub skip_verify: bool,
    pub user: String,
    pub password: Password,
}

/// A password, which `Debug` does not show.
#[derive(Clone, Default, PartialEq)]
pub struct Password(pub String);

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}

fields! {
    Password: Text(text) => Password(text);
}

/// Parses `name=URL` pairs. The error text is written to follow the name of the flag.
pub fn parse_members(text: &str) -> Result<InitialCluster, String> {
    let mut members = InitialCluster::new();
    for pair in text.split(',').filter(|pair| !pair.is_empty()) {
        let Some((name, url)) = pair.split_once('=') else {
            return Err(format!("has {pair:?} where name=URL belongs"));
        };
        let url = url.parse().map_err(|error| format!("is invalid: {error}"))?;
        members.entry(name.to_owned()).or_default().push(url);
    }
    members.values_mut().for_each(|urls| urls.sort());
    Ok(members)
}

impl Discovery {
    pub(super) fn resolve(draft: &Draft, given: &Given) -> Result<Option<Self>, Error> {
        both_or_neither(given, "discovery-token", "discovery-endpoints")?;
        match (!draft.srv.domain.is_empty(), !draft.registry_endpoints.is_empty()) {
            (false, false) => Ok(None),
            (true, false) => Ok(Some(Self::Srv(draft.srv.clone()))),
            (false, true) => Ok(Some(Self::Registry(Box::new(registry(draft, given)?)))),
            (true, true) => {
                let other = given.origin("discovery-endpoints");
                Err(given.broken("discovery-srv", format!("cannot be combined with {other}")))
            }
        }
    }
}

fn registry(draft: &Draft, given: &Given) -> Result<Registry, Error> {
    let registry = draft.registry.clone();
    both_or_neither(given, "discovery-cert", "discovery-key")?;
    for (flag, timeout) in [
        ("discovery-dial-timeout", registry.dial_timeout),
        ("discovery-request-timeout", registry.request_timeout),
    ] {
        if timeout.is_zero() {
            return Err(given.broken(flag, "must be above 0"));
        }
    }

    // As in etcd's client, an endpoint with an `http` or `https` scheme keeps it. For any other
    // endpoint, the TLS flags decide whether TLS is used.
    let asks_for_tls = registry.cert.is_some() || registry.ca.is_some() || registry.skip_verify;
    let secure = if asks_for_tls || !draft.registry_in_plaintext { "s" } else { "" };
    let url = |endpoint: &str| match endpoint.strip_prefix("unix:") {
        Some(path) => format!("unix{secure}:{path}").parse(),
        None if endpoint.contains(":/") => endpoint.trim_end_matches('/').parse(),
        None => format!("http{secure}://{endpoint}").parse::<Url>(),
    };
    let endpoints = draft.registry_endpoints.iter().map(|endpoint| url(endpoint.trim()));
    let endpoints = endpoints
        .collect::<Result<_, _>>()
        .map_err(|error| given.broken("discovery-endpoints", format!("is invalid: {error}")))?;
    Ok(Registry { endpoints, ..registry })
}

fn both_or_neither(given: &Given, first: &str, second: &str) -> Result<(), Error> {
    let is_set = |flag| given.get(flag).is_some_and(|setting| !setting.value.is_empty());
    let (present, missing) = match (is_set(first), is_set(second)) {
        (true, false) => (first, second),
        (false, true) => (second, first),
        _ => return Ok(()),
    };
    Err(given.broken(present, format!("needs --{missing} as well")))
}
