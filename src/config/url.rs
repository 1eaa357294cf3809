//! The URLs that members listen on and advertise.
//!
//! A member id is a hash of its peer URLs, so a URL's text must be exactly what Go's `net/url`
//! prints. That rules out a WHATWG parser, which would drop default ports and add a trailing slash.

use std::fmt;
use std::net::Ipv6Addr;
use std::path::PathBuf;
use std::str::FromStr;

/// An `http`, `https`, `unix` or `unixs` URL. URLs are ordered by their text.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Url {
    text: String,
    address: Address,
    tls: bool,
}

/// The socket address that a URL names.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Address {
    /// A TCP address. An IPv6 `host` has no brackets.
    Tcp {
        host: String,
        port: u16,
    },
    Unix(PathBuf),
}

/// The error for a text that is not a valid [`Url`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("URL {text:?} {problem}")]
pub struct UrlError {
    text: String,
    problem: Problem,
}

type Problem = &'static str;

const BAD_SCHEME: Problem = "must start with http://, https://, unix:// or unixs://";
const BAD_HOST: Problem = "has an invalid host";
const BAD_ESCAPE: Problem = "has an invalid % escape";

impl Url {
    pub fn is_tls(&self) -> bool {
        self.tls
    }

    pub fn address(&self) -> Address {
        self.address.clone()
    }
}

impl FromStr for Url {
    type Err = UrlError;

    fn from_str(text: &str) -> Result<Self, UrlError> {
        let text = text.trim();
        parse(text).map_err(|problem| UrlError { text: text.to_owned(), problem })
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl fmt::Debug for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.text, f)
    }
}

fn parse(text: &str) -> Result<Url, Problem> {
    if text.contains(|c: char| c.is_ascii_control()) {
        return Err("holds a control character");
    }
    let (scheme, rest) = text.split_once(':').ok_or(BAD_SCHEME)?;
    let scheme = scheme.to_ascii_lowercase();
    let (slashes, rest) = rest.strip_prefix("//").map_or(("", rest), |rest| ("//", rest));
    // A query or a fragment has no effect, but it remains part of the text.
    let (rest, suffix) = split_before(rest, &['?', '#']);
    let suffix = suffix.strip_suffix('#').unwrap_or(suffix);
    let (authority, path) = split_before(rest, &['/']);
    let host = authority.rsplit_once('@').map_or(authority, |(_, host)| host);

    let address = match scheme.as_str() {
        "http" | "https" if slashes.is_empty() => return Err(BAD_SCHEME),
        "http" | "https" if !path.is_empty() => return Err("must end at the port, with no path"),
        "http" | "https" => tcp_address(host)?,
        "unix" | "unixs" if rest.is_empty() => return Err("names no socket"),
        "unix" | "unixs" => Address::Unix(format!("{host}{}", unescape(path)?).into()),
        _ => return Err(BAD_SCHEME),
    };
    Ok(Url {
        text: format!("{scheme}:{slashes}{authority}{}{suffix}", canonical_path(path)?),
        address,
        tls: scheme.ends_with('s'),
    })
}

fn tcp_address(host_and_port: &str) -> Result<Address, Problem> {
    let (host, port) = host_and_port
        .rsplit_once(':')
        .filter(|(_, port)| port.bytes().all(|byte| byte.is_ascii_digit()))
        .ok_or("must have the form scheme://host:port")?;
    let port = port.parse().map_err(|_| "needs a port from 0 to 65535")?;
    let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(literal) => {
            let ip = literal.split_once("%25").map_or(literal, |(ip, _zone)| ip);
            ip.parse::<Ipv6Addr>().map_err(|_| BAD_HOST)?;
            unescape(literal)?
        }
        None if host.bytes().all(|byte| is_plain(byte, b"!$&'()*+,;=")) => host.to_owned(),
        None => return Err(BAD_HOST),
    };
    Ok(Address::Tcp { host, port })
}

/// Escapes a path as Go does: a validly escaped path is kept as written, and any other path is
/// unescaped and escaped again.
fn canonical_path(path: &str) -> Result<String, Problem> {
    if path.bytes().all(|byte| is_plain(byte, b"$&+,/:;=@!'()*[]%")) {
        return Ok(path.to_owned());
    }
    let escape = |byte| match is_plain(byte, b"$&+,/:;=@") {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    Ok(unescape(path)?.bytes().map(escape).collect())
}

fn unescape(text: &str) -> Result<String, Problem> {
    let mut bytes = text.bytes();
    let mut plain = Vec::new();
    while let Some(byte) = bytes.next() {
        let mut digit = || bytes.next().and_then(|d| char::from(d).to_digit(16)).ok_or(BAD_ESCAPE);
        plain.push(match byte {
            b'%' => (digit()? * 16 + digit()?) as u8,
            _ => byte,
        });
    }
    String::from_utf8(plain).map_err(|_| BAD_ESCAPE)
}

fn is_plain(byte: u8, also: &[u8]) -> bool {
    byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte) || also.contains(&byte)
}

fn split_before<'a>(text: &'a str, marks: &[char]) -> (&'a str, &'a str) {
    text.split_at(text.find(marks).unwrap_or(text.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_and_address_are_those_of_etcd() {
        let tcp = |host: &str, port| Address::Tcp { host: host.into(), port };
        let unix = |path: &str| Address::Unix(path.into());
        let cases = [
            (" HTTP://Node-1:80 ", "http://Node-1:80", tcp("Node-1", 80)),
            ("https://[::1]:2379", "https://[::1]:2379", tcp("::1", 2379)),
            ("http://[fe80::1%25a]:1", "http://[fe80::1%25a]:1", tcp("fe80::1%a", 1)),
            ("http://me@a:1?x#", "http://me@a:1?x", tcp("a", 1)),
            ("unix://localhost:20", "unix://localhost:20", unix("localhost:20")),
            ("unix:///run/a.sock", "unix:///run/a.sock", unix("/run/a.sock")),
            ("unixs:/run/a.sock", "unixs:/run/a.sock", unix("/run/a.sock")),
            ("unix:///a b/(c)", "unix:///a%20b/%28c%29", unix("/a b/(c)")),
            ("unix:///a%20b/(c)", "unix:///a%20b/(c)", unix("/a b/(c)")),
        ];
        for (input, text, address) in cases {
            let url: Url = input.parse().unwrap();
            assert_eq!((&*url.to_string(), url.address()), (text, address));
            assert_eq!(url.is_tls(), text.contains("s:/"), "{text}");
            assert_eq!(text.parse(), Ok(url));
        }
    }

    #[test]
    fn each_fault_is_named() {
        let cases = [
            ("", BAD_SCHEME),
            ("localhost:2379", BAD_SCHEME),
            ("http:a:1", BAD_SCHEME),
            ("http://a", "must have the form scheme://host:port"),
            ("http://[::1]", "must have the form scheme://host:port"),
            ("http://a:65536", "needs a port from 0 to 65535"),
            ("http://a:1/", "must end at the port, with no path"),
            ("http://::1:2379", BAD_HOST),
            ("http://a b:1", BAD_HOST),
            ("http://a\nb:1", "holds a control character"),
            ("unix://", "names no socket"),
            ("unix:///a%2", BAD_ESCAPE),
        ];
        for (text, problem) in cases {
            assert_eq!(parse(text), Err(problem), "{text}");
        }
    }
}
