//! Resolves the flags of DNS discovery and v3 discovery.

use crate::config::discovery::{Discovery, Registry};
use crate::config::error::Error;
use crate::config::raw::Draft;
use crate::config::settings::Given;
use crate::config::url::Url;

pub fn resolve(draft: &Draft, given: &Given) -> Result<Option<Discovery>, Error> {
    both_or_neither(given, "discovery-token", "discovery-endpoints")?;
    match (!draft.srv.domain.is_empty(), !draft.registry_endpoints.is_empty()) {
        (false, false) => Ok(None),
        (true, false) => Ok(Some(Discovery::Srv(draft.srv.clone()))),
        (false, true) => Ok(Some(Discovery::Registry(Box::new(registry(draft, given)?)))),
        (true, true) => {
            let other = given.origin("discovery-endpoints");
            Err(given.broken("discovery-srv", format!("cannot be combined with {other}")))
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
