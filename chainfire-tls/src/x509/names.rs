//! The syntax of the names in a certificate, as far as Go checks it.

use std::net::IpAddr;

use super::der::{self, Fields, PRIMITIVE, SEQUENCE, SET};

const COMMON_NAME: &[u8] = &[0x55, 4, 3];

/// A subject alternative name, or the base of a name constraint.
#[derive(Clone, Copy)]
pub enum GeneralName<'a> {
    Email(&'a str),
    Dns(&'a str),
    Uri(&'a str),
    /// An IP address. In a constraint, a mask follows the address.
    Ip(&'a [u8]),
    /// A kind that Go does not read.
    Other,
}

impl<'a> GeneralName<'a> {
    pub fn parse((tag, content): der::Element<'a>) -> Option<Self> {
        let ascii = str::from_utf8(content).ok().filter(|text| text.is_ascii());
        Some(match tag ^ PRIMITIVE {
            1 => Self::Email(ascii?),
            2 => Self::Dns(ascii?),
            6 => Self::Uri(ascii?),
            7 => Self::Ip(content),
            _ => Self::Other,
        })
    }
}

/// The common names of a distinguished name, or `None` if any of its attributes is malformed.
pub fn common_names(name: &[u8]) -> Option<Vec<String>> {
    let mut common_names = Vec::new();
    for set in der::all(SET, der::first(SEQUENCE, name)?)? {
        for attribute in der::all(SEQUENCE, set)? {
            let mut fields = Fields(attribute);
            let (kind, value) = (fields.oid()?, directory_string(der::split_first(fields.0)?.0)?);
            if kind == COMMON_NAME {
                common_names.push(value);
            }
        }
    }
    Some(common_names)
}

fn directory_string((tag, bytes): der::Element) -> Option<String> {
    const UTF8: u8 = 12;
    const NUMERIC: u8 = 18;
    const PRINTABLE: u8 = 19;
    const TELETEX: u8 = 20;
    const IA5: u8 = 22;
    const BMP: u8 = 30;

    let latin1 = |is_allowed: fn(&u8) -> bool| {
        bytes.iter().all(is_allowed).then(|| bytes.iter().copied().map(char::from).collect())
    };
    match tag {
        UTF8 => String::from_utf8(bytes.to_vec()).ok(),
        NUMERIC => latin1(|byte| byte.is_ascii_digit() || *byte == b' '),
        PRINTABLE => {
            latin1(|byte| byte.is_ascii_alphanumeric() || b" &'()*+,-./:=?".contains(byte))
        }
        TELETEX => latin1(|_| true),
        IA5 => latin1(u8::is_ascii),
        BMP => {
            let (units, []) = bytes.strip_suffix(&[0, 0]).unwrap_or(bytes).as_chunks() else {
                return None;
            };
            let character = |unit: &[u8; 2]| match u16::from_be_bytes(*unit) {
                0xfdd0..=0xfdef | 0xfffe.. => None,
                unit => char::from_u32(unit.into()),
            };
            units.iter().map(character).collect()
        }
        _ => None,
    }
}

pub fn ip_address(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

/// Whether `name` is empty, or has only labels of visible ASCII characters.
pub fn is_domain(name: &str) -> bool {
    let is_label = |label: &str| !label.is_empty() && label.bytes().all(|c| c.is_ascii_graphic());
    name.is_empty() || name.split('.').all(is_label)
}

/// Whether a certificate's DNS name matches `host`. A name that is not a regular host name matches
/// only itself.
pub fn matches_host(name: &str, host: &str) -> bool {
    let is_regular = |host: &str| {
        host.split('.').all(|label| {
            label.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-' || c == b'_')
                && label.bytes().next().is_some_and(|first| first != b'-')
        })
    };
    let (relative, wildcard) = (host.strip_suffix('.').unwrap_or(host), name.strip_prefix("*."));
    if !is_regular(relative) || !is_regular(wildcard.unwrap_or(name)) {
        return !matches!(host, "" | ".") && name.eq_ignore_ascii_case(host);
    }
    match (wildcard, relative.split_once('.')) {
        (Some(domain), Some((_, parent))) => domain.eq_ignore_ascii_case(parent),
        _ => name.eq_ignore_ascii_case(relative),
    }
}

/// The local part of an email address without its quoting, and the domain. See RFC 2821, 4.1.2.
pub fn mailbox(address: &str) -> Option<(String, &str)> {
    let is_quoted = address.starts_with('"');
    let (mut local, mut rest) = (String::new(), address[usize::from(is_quoted)..].chars());
    let domain = loop {
        match (rest.next()?, is_quoted) {
            ('"', true) => break rest.as_str().strip_prefix('@')?,
            ('@', false) if local.split('.').all(|atom| !atom.is_empty()) => break rest.as_str(),
            ('\\', _) => local.push(rest.next().filter(|c| !"\0\n\r".contains(*c))?),
            (c, true) if !"\0\t\n\r".contains(c) => local.push(c),
            (c, false) if c.is_ascii_graphic() && !"\"(),:;<>@[]".contains(c) => local.push(c),
            _ => return None,
        }
    };
    is_domain(domain).then_some((local, domain))
}

/// The host of a URI, which is empty if it has none, or `None` if the URI is malformed.
pub fn uri_host(uri: &str) -> Option<&str> {
    let has_whole_escapes = |text: &str| {
        let is_hex = |digits: &str| digits.bytes().all(|c| c.is_ascii_hexdigit());
        text.split('%').skip(1).all(|rest| rest.get(..2).is_some_and(is_hex))
    };
    let is_made_of = |text: &str, marks: &str| {
        text.chars().all(|c| c.is_ascii_alphanumeric() || marks.contains(c))
    };
    let (uri, fragment) = uri.split_once('#').unwrap_or((uri, ""));
    if uri.contains(|c: char| c.is_ascii_control()) || !has_whole_escapes(fragment) {
        return None;
    }
    let uri = uri.split_once('?').map_or(uri, |(before, _)| before);
    let rest = match uri.split_once(':').filter(|(scheme, _)| !scheme.contains('/')) {
        None => uri,
        Some((scheme, _)) if !scheme.starts_with(|c: char| c.is_ascii_alphabetic()) => return None,
        Some((scheme, _)) if !is_made_of(scheme, "+-.") => return None,
        Some((_, rest)) if rest.starts_with('/') => rest,
        Some(_) => return Some(""),
    };
    let authority = rest.strip_prefix("//").and_then(|rest| rest.split('/').next()).unwrap_or("");
    let (user, address) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (host, port) = match address.rsplit_once(':') {
        Some(parts) if !address.ends_with(']') => parts,
        _ => (address, ""),
    };
    let is_host = match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(literal) => literal.parse::<std::net::Ipv6Addr>().is_ok(),
        None => is_made_of(host, "-._~!$&'()*+,;=:]<>\""),
    };
    let is_valid = is_host
        && is_domain(address)
        && port.bytes().all(|c| c.is_ascii_digit())
        && is_made_of(user, "-._~!$&'()*+,;=:%@")
        && has_whole_escapes(rest);
    is_valid.then_some(host)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_stands_for_one_regular_label() {
        for (name, host, matches) in [
            ("*.db.test", "A.db.test.", true),
            ("*.db.test", "a.b.db.test", false),
            ("*.db.test", "db.test", false),
            ("*.db.test", ".db.test", false),
            ("*.db.test", "a:1.db.test", false),
            ("*", "a", false),
            ("db.test.", "db.test", false),
            ("db.test.", "db.test.", true),
            ("localhost:2379", "LOCALHOST:2379", true),
            ("", "", false),
        ] {
            assert_eq!(matches_host(name, host), matches, "{name} for {host}");
        }
    }
}
