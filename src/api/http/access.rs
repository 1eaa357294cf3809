//! The host whitelist and CORS, which keep a web page from using its visitor's browser against a
//! member.

use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN, HOST,
    ORIGIN, VARY,
};
use http::uri::Authority;
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use tonic::body::Body;
use tracing::warn;

use super::response;
use crate::net::Remote;

/// The length of the longest name that DNS allows.
const MAX_HOST_CHARS: usize = 253;

/// Refuses a request for a host name that is not listed, because anyone can point their own name at
/// this address. With TLS, the certificate already proves the name.
pub fn refuse_host<B>(whitelist: &[String], request: &Request<B>) -> Option<Response<Body>> {
    let is_tls = request.extensions().get::<Remote>().is_some_and(|remote| remote.is_tls);
    if is_tls || allows_all(whitelist) {
        return None;
    }
    let header = || Authority::try_from(request.headers().get(HOST)?.as_bytes()).ok();
    let authority = request.uri().authority().cloned().or_else(header);
    let host = unbracketed(authority.as_ref().map_or("", Authority::host));
    if whitelist.iter().any(|listed| unbracketed(listed).eq_ignore_ascii_case(host)) {
        return None;
    }
    let host = format!("{host:.MAX_HOST_CHARS$}");
    warn!(host, "rejecting HTTP request to prevent DNS rebinding attacks");
    let text = format!("the host {host:?} is not in --host-whitelist: add it there, or use TLS\n");
    Some(response::text(StatusCode::MISDIRECTED_REQUEST, text))
}

/// The value for `Access-Control-Allow-Origin`, if the request's origin may read the response.
pub fn allowed_origin(origins: &[String], request: &HeaderMap) -> Option<HeaderValue> {
    if allows_all(origins) {
        return Some(HeaderValue::from_static("*"));
    }
    request.get(ORIGIN).filter(|origin| origins.iter().any(|listed| listed == *origin)).cloned()
}

/// Whether a cookie may authenticate a request from this origin. A browser sends the cookie for any
/// page, so the page must be the member's own, or its origin must be listed by name.
pub fn trusts_origin(origins: &[String], request: &HeaderMap) -> bool {
    let Some(origin) = request.get(ORIGIN) else { return true };
    let site = origin.to_str().ok().and_then(|origin| Some(origin.split_once("://")?.1));
    site.zip(request.get(HOST)).is_some_and(|(site, host)| site == host)
        || origins.iter().any(|listed| listed == origin)
}

pub fn add_cors_headers(origin: Option<HeaderValue>, response: &mut HeaderMap) {
    let fixed = HeaderValue::from_static;
    if origin.as_ref().is_none_or(|origin| origin != "*") {
        response.append(VARY, fixed("Origin"));
    }
    if let Some(origin) = origin {
        response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        response.insert(ACCESS_CONTROL_ALLOW_METHODS, fixed("POST, GET, OPTIONS, PUT, DELETE"));
        response.insert(ACCESS_CONTROL_ALLOW_HEADERS, fixed("accept, content-type, authorization"));
    }
}

fn allows_all(list: &[String]) -> bool {
    list.is_empty() || list.iter().any(|entry| entry == "*")
}

fn unbracketed(host: &str) -> &str {
    host.trim_matches(['[', ']'])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookie_counts_only_for_the_members_own_page_or_a_listed_one() {
        let trusts = |listed: &str, origin: Option<&'static str>| {
            let mut request = HeaderMap::from_iter([(HOST, HeaderValue::from_static("a:2379"))]);
            request.extend(origin.map(|origin| (ORIGIN, HeaderValue::from_static(origin))));
            trusts_origin(&[listed.to_owned()], &request)
        };
        assert!(trusts("*", None));
        assert!(trusts("*", Some("https://a:2379")));
        assert!(trusts("https://b", Some("https://b")));
        for other_origin in ["https://b", "https://a:80", "null"] {
            assert!(!trusts("*", Some(other_origin)), "{other_origin}");
        }
    }
}
