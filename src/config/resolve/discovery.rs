//! Resolves the flags of DNS discovery and v3 discovery.

use crate::config::discovery::{Discovery, V3Discovery};
use crate::config::error::Error;
use crate::config::raw::RawConfig;
use crate::config::settings::Settings;
use crate::config::url::Url;

pub fn resolve(raw: &RawConfig, settings: &Settings) -> Result<Option<Discovery>, Error> {
    both_or_neither(settings, "discovery-token", "discovery-endpoints")?;
    match (!raw.srv.domain.is_empty(), !raw.v3_endpoints.is_empty()) {
        (false, false) => Ok(None),
        (true, false) => Ok(Some(Discovery::Srv(raw.srv.clone()))),
        (false, true) => Ok(Some(Discovery::V3(Box::new(v3(raw, settings)?)))),
        (true, true) => {
            let other = settings.origin("discovery-endpoints");
            Err(settings.rule_error("discovery-srv", format!("cannot be combined with {other}")))
        }
    }
}

fn v3(raw: &RawConfig, settings: &Settings) -> Result<V3Discovery, Error> {
    let v3 = raw.v3.clone();
    both_or_neither(settings, "discovery-cert", "discovery-key")?;
    for (flag, timeout) in [
        ("discovery-dial-timeout", v3.dial_timeout),
        ("discovery-request-timeout", v3.request_timeout),
    ] {
        if timeout.is_zero() {
            return Err(settings.rule_error(flag, "must be above 0"));
        }
    }

    // As in etcd's client, an endpoint with an `http` or `https` scheme keeps it. For any other
    // endpoint, the TLS flags decide whether TLS is used.
    let asks_for_tls = v3.cert.is_some() || v3.ca.is_some() || v3.skip_verify;
    let secure = if asks_for_tls || !raw.v3_in_plaintext { "s" } else { "" };
    let url = |endpoint: &str| match endpoint.strip_prefix("unix:") {
        Some(path) => format!("unix{secure}:{path}").parse(),
        None if endpoint.contains(":/") => endpoint.trim_end_matches('/').parse(),
        None => format!("http{secure}://{endpoint}").parse::<Url>(),
    };
    let endpoints = raw.v3_endpoints.iter().map(|endpoint| url(endpoint.trim()));
    let endpoints = endpoints.collect::<Result<_, _>>().map_err(|error| {
        settings.rule_error("discovery-endpoints", format!("is invalid: {error}"))
    })?;
    Ok(V3Discovery { endpoints, ..v3 })
}

fn both_or_neither(settings: &Settings, first: &str, second: &str) -> Result<(), Error> {
    let is_set = |flag| settings.get(flag).is_some_and(|setting| !setting.value.is_empty());
    let (present, missing) = match (is_set(first), is_set(second)) {
        (true, false) => (first, second),
        (false, true) => (second, first),
        _ => return Ok(()),
    };
    Err(settings.rule_error(present, format!("needs --{missing} as well")))
}
