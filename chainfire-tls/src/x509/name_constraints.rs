//! Name constraints, which limit the names that an authority may sign for (RFC 5280, 4.2.1.10).
//!
//! As in Go, constraints apply to the subject alternative names of every certificate below the
//! authority, and never to a subject. If no subtree of some kind is permitted, names of that kind
//! are limited only by the excluded subtrees.

use std::mem::discriminant;
use std::net::IpAddr;

use super::der::{self, CONSTRUCTED, SEQUENCE};
use super::names::{self, GeneralName};
use super::refusal::quote;

/// The limit on the work for one chain, which is the number of its names times that of its
/// constraints.
pub const MAX_COMPARISONS: usize = 1_000_000;

#[derive(Default)]
pub struct NameConstraints<'a> {
    permitted: Vec<GeneralName<'a>>,
    excluded: Vec<GeneralName<'a>>,
}

impl<'a> NameConstraints<'a> {
    pub fn parse(extension: &'a [u8]) -> Option<Self> {
        const PERMITTED: u8 = CONSTRUCTED;
        const EXCLUDED: u8 = CONSTRUCTED + 1;

        let [content] = der::all(SEQUENCE, extension)?[..] else { return None };
        let (permitted, excluded) = match der::elements(content)?[..] {
            [(PERMITTED, permitted), (EXCLUDED, excluded)] => (permitted, excluded),
            [(PERMITTED, permitted)] => (permitted, &[][..]),
            [(EXCLUDED, excluded)] => (&[][..], excluded),
            _ => return None,
        };
        let constraints = Self { permitted: subtrees(permitted)?, excluded: subtrees(excluded)? };
        (constraints.count() > 0).then_some(constraints)
    }

    pub fn count(&self) -> usize {
        self.permitted.len() + self.excluded.len()
    }

    pub fn are_understood(&self) -> bool {
        !self.permitted.iter().chain(&self.excluded).any(|base| matches!(base, GeneralName::Other))
    }

    /// Checks one name. The error completes a sentence that starts with the authority's name.
    pub fn check(&self, name: GeneralName) -> Result<(), String> {
        let refuse = |verb| Err(format!("{verb} {}", describe(name)));
        let Some(subject) = Subject::of(name) else { return refuse("cannot check") };
        let is_same_kind = |base: &&GeneralName| discriminant(*base) == discriminant(&name);
        let mut permitted = self.permitted.iter().filter(is_same_kind).peekable();
        if permitted.peek().is_some() && !permitted.any(|base| subject.is_within(*base)) {
            return refuse("does not permit");
        }
        let mut excluded = self.excluded.iter().filter(is_same_kind);
        if excluded.any(|base| subject.is_within(*base) || subject.could_stand_for(*base)) {
            return refuse("excludes");
        }
        Ok(())
    }
}

fn subtrees(bytes: &[u8]) -> Option<Vec<GeneralName<'_>>> {
    let is_domain =
        |base: &str| base != "." && names::is_domain(base.strip_prefix('.').unwrap_or(base));
    let base = |subtree| {
        let base = GeneralName::parse(der::split_first(subtree)?.0)?;
        let is_valid = match base {
            GeneralName::Email(address) if address.contains('@') => {
                names::mailbox(address).is_some()
            }
            GeneralName::Email(domain) | GeneralName::Dns(domain) => is_domain(domain),
            GeneralName::Uri(domain) => is_domain(domain) && domain.parse::<IpAddr>().is_err(),
            GeneralName::Ip(range) => {
                matches!(range.len(), 8 | 32) && is_prefix(&range[range.len() / 2..])
            }
            GeneralName::Other => true,
        };
        is_valid.then_some(base)
    };
    der::all(SEQUENCE, bytes)?.into_iter().map(base).collect()
}

/// Whether all of a mask's ones come before its zeros.
fn is_prefix(mask: &[u8]) -> bool {
    let bits = mask.iter().flat_map(|byte| (0..8).rev().map(move |bit| byte >> bit & 1));
    bits.skip_while(|&bit| bit == 1).all(|bit| bit == 0)
}

/// The parts of a name that constraints apply to.
enum Subject<'a> {
    Ip(&'a [u8]),
    Domain { domain: &'a str, local_part: Option<String> },
}

impl<'a> Subject<'a> {
    fn of(name: GeneralName<'a>) -> Option<Self> {
        let (domain, local_part) = match name {
            GeneralName::Ip(ip) => return Some(Self::Ip(ip)),
            GeneralName::Dns(domain) => (domain, None),
            GeneralName::Email(address) => {
                names::mailbox(address).map(|(local_part, domain)| (domain, Some(local_part)))?
            }
            GeneralName::Uri(uri) => {
                let host = names::uri_host(uri)?;
                let is_name = !host.is_empty() && !host.contains(':');
                (is_name && host.parse::<IpAddr>().is_err()).then_some((host, None))?
            }
            GeneralName::Other => return None,
        };
        names::is_domain(domain).then_some(Self::Domain { domain, local_part })
    }

    /// Whether this name is in the subtree `base`, which must be of the same kind as the name.
    fn is_within(&self, base: GeneralName) -> bool {
        match (self, base) {
            (Self::Ip(ip), GeneralName::Ip(range)) => is_in_range(ip, range),
            (Self::Domain { domain, local_part }, GeneralName::Email(base))
                if base.contains('@') =>
            {
                names::mailbox(base).is_some_and(|(base_local_part, base_domain)| {
                    *local_part == Some(base_local_part) && domain.eq_ignore_ascii_case(base_domain)
                })
            }
            (Self::Domain { domain, .. }, _) => {
                text(base).is_some_and(|base| is_under(domain, base))
            }
            _ => false,
        }
    }

    /// Whether the name is a wildcard that covers the host `base`.
    fn could_stand_for(&self, base: GeneralName) -> bool {
        let (Self::Domain { domain, .. }, Some(base)) = (self, text(base)) else { return false };
        let (Some((_, parent)), Some((_, base_parent))) =
            (domain.split_once('.'), base.split_once('.'))
        else {
            return false;
        };
        domain.starts_with('*') && !base.contains('@') && parent.eq_ignore_ascii_case(base_parent)
    }
}

/// Whether `domain` is `base` or is below it. A base with a leading dot matches only the names
/// below it.
fn is_under(domain: &str, base: &str) -> bool {
    let Some(start) = domain.len().checked_sub(base.len()) else { return false };
    let (labels, suffix) = domain.split_at(start);
    let is_at_label = labels.is_empty() || labels.ends_with('.') || base.starts_with('.');
    base.is_empty() || (is_at_label && suffix.eq_ignore_ascii_case(base))
}

fn is_in_range(ip: &[u8], range: &[u8]) -> bool {
    let (network, mask) = range.split_at(range.len() / 2);
    // An IPv4 address in IPv6 form is not part of a range of true IPv6 addresses.
    let is_ipv4 = |bytes| names::ip_address(bytes).map(|ip| ip.to_canonical().is_ipv4());
    ip.len() == network.len()
        && is_ipv4(ip) == is_ipv4(network)
        && (0..ip.len()).all(|i| ip[i] & mask[i] == network[i] & mask[i])
}

fn text(name: GeneralName<'_>) -> Option<&str> {
    match name {
        GeneralName::Email(text) | GeneralName::Dns(text) | GeneralName::Uri(text) => Some(text),
        GeneralName::Ip(_) | GeneralName::Other => None,
    }
}

fn describe(name: GeneralName) -> String {
    let ip = match name {
        GeneralName::Ip(bytes) => names::ip_address(bytes),
        _ => None,
    };
    ip.map_or_else(|| quote(text(name).unwrap_or_default()), |ip| ip.to_string())
}
