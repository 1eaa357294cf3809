//! Parses a single certificate as Go does, and checks what does not depend on the rest of the
//! chain.

use std::net::IpAddr;

use rustls::SignatureScheme;
use rustls::pki_types::UnixTime;
use x509_parser::certificate::{X509Certificate, X509CertificateParser};
use x509_parser::nom::Parser;

use super::extensions::Extensions;
use super::layout;
use super::names::{self, GeneralName};
use super::refusal::{Reason, Refusal};
use super::signature::{self, KeySupport};

pub type Serial = x509_parser::num_bigint::BigUint;

/// The end of a connection that presents a certificate.
#[derive(Clone, Copy)]
pub enum Role {
    Client,
    Server,
}

/// A certificate that Go can parse.
pub struct Certificate<'a> {
    pub(super) x509: X509Certificate<'a>,
    pub(super) extensions: Extensions<'a>,
    common_name: Option<String>,
}

impl<'a> Certificate<'a> {
    pub fn parse(der: &'a [u8]) -> Result<Self, Refusal> {
        let x509 = Self::decode(der).ok_or_else(Refusal::undecodable)?;
        let malformed = |problem: &str| Refusal::new(&x509, Reason::Malformed(problem.to_owned()));
        let extensions = layout::check(der).map_err(malformed)?;
        if signature::key_support(x509.public_key()) == KeySupport::Invalid {
            return Err(Refusal::new(&x509, Reason::Key));
        }
        let common_names = names::common_names(x509.issuer().as_raw())
            .and(names::common_names(x509.subject().as_raw()));
        let mut common_names =
            common_names.ok_or_else(|| malformed("its subject or issuer has an invalid string"))?;
        let extensions = Extensions::parse(&extensions).map_err(|problem| malformed(&problem))?;
        let common_name = common_names.pop().filter(|name| !name.is_empty());
        Ok(Self { x509, extensions, common_name })
    }

    /// Splits a certificate into its fields without validating them, for uses that put no trust in
    /// it.
    pub(crate) fn decode(der: &'a [u8]) -> Option<X509Certificate<'a>> {
        let mut parser = X509CertificateParser::new().with_deep_parse_extensions(false);
        let (rest, x509) = parser.parse(der).ok()?;
        rest.is_empty().then_some(x509)
    }

    /// The subject's common name. If the subject has several, this is the last.
    pub fn common_name(&self) -> Option<&str> {
        self.common_name.as_deref()
    }

    pub fn dns_names(&self) -> impl Iterator<Item = &str> {
        self.extensions.alt_names.iter().filter_map(|name| match name {
            GeneralName::Dns(name) => Some(*name),
            _ => None,
        })
    }

    pub fn ip_addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.extensions.alt_names.iter().filter_map(|name| match name {
            GeneralName::Ip(bytes) => names::ip_address(bytes).map(|ip| ip.to_canonical()),
            _ => None,
        })
    }

    /// Whether a subject alternative name matches `host`. The common name never counts as a host.
    pub fn is_valid_for(&self, host: &str) -> bool {
        let bare = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(host);
        match bare.parse::<IpAddr>() {
            Ok(ip) => self.ip_addresses().any(|own| own == ip.to_canonical()),
            Err(_) => self.dns_names().any(|name| names::matches_host(name, host)),
        }
    }

    /// Returns the refusal that says that this certificate is not valid for `host`.
    pub fn wrong_host(&self, host: &str) -> Refusal {
        let ip_addresses = self.ip_addresses().map(|ip| ip.to_string());
        let valid = self.dns_names().map(str::to_owned).chain(ip_addresses).collect();
        self.refuse(Reason::WrongHost { valid, host: host.to_owned() })
    }

    pub(crate) fn refuse(&self, reason: Reason) -> Refusal {
        Refusal::new(&self.x509, reason)
    }

    pub(crate) fn serial(&self) -> &Serial {
        &self.x509.serial
    }

    /// The SubjectPublicKeyInfo, in DER.
    pub(crate) fn public_key(&self) -> &[u8] {
        self.x509.public_key().raw
    }

    /// Whether this certificate's key made `signature`.
    pub(crate) fn has_signed(
        &self,
        scheme: SignatureScheme,
        message: &[u8],
        signature: &[u8],
    ) -> bool {
        signature::verify(self.x509.public_key(), scheme, message, signature)
    }

    pub(super) fn subject(&self) -> &[u8] {
        self.x509.subject().as_raw()
    }

    pub(super) fn issuer(&self) -> &[u8] {
        self.x509.issuer().as_raw()
    }

    pub(super) fn is_self_issued(&self) -> bool {
        self.subject() == self.issuer()
    }

    pub(crate) fn check_key(&self) -> Result<(), Refusal> {
        match signature::key_support(self.x509.public_key()) {
            KeySupport::Supported => Ok(()),
            _ => Err(self.refuse(Reason::Key)),
        }
    }

    /// Checks the critical extensions, the dates and the key usage, which apply at every position
    /// in a chain.
    pub(super) fn check_use(&self, role: Role, now: UnixTime) -> Result<(), Refusal> {
        const ANY_USAGE: &[u8] = &[0x55, 0x1d, 37, 0];
        const SERVER_AUTH: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 3, 1];
        const CLIENT_AUTH: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 3, 2];

        if let Some(extension) = &self.extensions.unhandled_critical {
            return Err(self.refuse(Reason::CriticalExtension(extension.clone())));
        }
        let (from, to) = (self.x509.validity().not_before, self.x509.validity().not_after);
        if !(from.timestamp()..=to.timestamp()).contains(&now.as_secs().cast_signed()) {
            return Err(self.refuse(Reason::OutOfDate(from, to)));
        }
        let (usage, name) = match role {
            Role::Client => (CLIENT_AUTH, "clientAuth"),
            Role::Server => (SERVER_AUTH, "serverAuth"),
        };
        let usages = &self.extensions.extended_key_usages;
        if !usages.is_empty() && !usages.contains(&usage) && !usages.contains(&ANY_USAGE) {
            return Err(self.refuse(Reason::Usage(name)));
        }
        Ok(())
    }

    pub(super) fn check_signed_by(&self, issuer: &Certificate) -> Result<(), Refusal> {
        issuer.check_key()?;
        let scheme = signature::scheme(&self.x509.signature_algorithm)
            .map_err(|name| self.refuse(Reason::Algorithm(name)))?;
        let (content, signature) = (self.x509.tbs_certificate.as_ref(), &self.x509.signature_value);
        if signature.unused_bits != 0 || !issuer.has_signed(scheme, content, &signature.data) {
            return Err(self.refuse(Reason::Signature(self.x509.issuer().to_string())));
        }
        Ok(())
    }
}
