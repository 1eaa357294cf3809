//! The extensions that Go reads. One that is malformed or repeated makes the whole certificate
//! malformed, so a limit is never taken for absent because it could not be read.

use std::collections::HashSet;

use x509_parser::extensions::{BasicConstraints, ParsedExtension, X509Extension};

use super::der::{self, CONSTRUCTED, OCTET_STRING, OID, PRIMITIVE, SEQUENCE};
use super::name_constraints::NameConstraints;
use super::names::{self, GeneralName};
use super::policies::Policies;

// The contents of object identifiers. Most are under 2.5.29.
const SUBJECT_KEY_IDENTIFIER: &[u8] = &[0x55, 0x1d, 14];
const KEY_USAGE: &[u8] = &[0x55, 0x1d, 15];
const SUBJECT_ALT_NAME: &[u8] = &[0x55, 0x1d, 17];
const BASIC_CONSTRAINTS: &[u8] = &[0x55, 0x1d, 19];
const NAME_CONSTRAINTS: &[u8] = &[0x55, 0x1d, 30];
const CRL_DISTRIBUTION_POINTS: &[u8] = &[0x55, 0x1d, 31];
const CERTIFICATE_POLICIES: &[u8] = &[0x55, 0x1d, 32];
const POLICY_MAPPINGS: &[u8] = &[0x55, 0x1d, 33];
const AUTHORITY_KEY_IDENTIFIER: &[u8] = &[0x55, 0x1d, 35];
const POLICY_CONSTRAINTS: &[u8] = &[0x55, 0x1d, 36];
const EXTENDED_KEY_USAGE: &[u8] = &[0x55, 0x1d, 37];
const INHIBIT_ANY_POLICY: &[u8] = &[0x55, 0x1d, 54];
const AUTHORITY_INFO_ACCESS: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 1, 1];

#[derive(Default)]
pub struct Extensions<'a> {
    pub basic_constraints: Option<BasicConstraints>,
    /// The key usage lists some uses, and signing certificates is not among them.
    pub forbids_signing: bool,
    /// The contents of object identifiers. An empty list allows every use.
    pub extended_key_usages: Vec<&'a [u8]>,
    /// Without those of the kinds that Go does not read.
    pub alt_names: Vec<GeneralName<'a>>,
    pub raw_alt_names: &'a [u8],
    pub name_constraints: NameConstraints<'a>,
    pub policies: Policies<'a>,
    pub subject_key_id: &'a [u8],
    pub authority_key_id: &'a [u8],
    /// A critical extension that is not understood. It matters only if the certificate is used.
    pub unhandled_critical: Option<String>,
}

impl<'a> Extensions<'a> {
    pub fn parse(list: &[X509Extension<'a>]) -> Result<Self, String> {
        let (mut extensions, mut seen) = (Self::default(), HashSet::new());
        for extension in list {
            let name = || format!("{:.64}", extension.oid.to_id_string());
            if !seen.insert(extension.oid.as_bytes()) {
                return Err(format!("it has the extension {} twice", name()));
            }
            let is_understood = extensions
                .read(extension)
                .ok_or_else(|| format!("its extension {} is invalid", name()))?;
            if extension.critical && !is_understood {
                extensions.unhandled_critical = Some(name());
            }
        }
        Ok(extensions)
    }

    /// Gives `None` for an invalid extension, and otherwise whether all of it was understood.
    fn read(&mut self, extension: &X509Extension<'a>) -> Option<bool> {
        let value = extension.value;
        match (extension.oid.as_bytes(), extension.parsed_extension()) {
            (BASIC_CONSTRAINTS, ParsedExtension::BasicConstraints(constraints)) => {
                self.basic_constraints = Some(constraints.clone());
            }
            (POLICY_CONSTRAINTS, ParsedExtension::PolicyConstraints(constraints)) => {
                self.policies.require_explicit_policy = constraints.require_explicit_policy;
                self.policies.inhibit_policy_mapping = constraints.inhibit_policy_mapping;
            }
            (INHIBIT_ANY_POLICY, ParsedExtension::InhibitAnyPolicy(inhibit)) => {
                self.policies.inhibit_any_policy = Some(inhibit.skip_certs);
            }
            (KEY_USAGE, ParsedExtension::KeyUsage(usage)) => {
                const DEFINED_BITS: u16 = 0x1ff;
                self.forbids_signing = usage.flags & DEFINED_BITS != 0 && !usage.key_cert_sign();
            }
            (BASIC_CONSTRAINTS | POLICY_CONSTRAINTS | INHIBIT_ANY_POLICY | KEY_USAGE, _) => {
                return None;
            }
            (EXTENDED_KEY_USAGE, _) => {
                self.extended_key_usages = der::all(OID, der::first(SEQUENCE, value)?)?;
            }
            (SUBJECT_ALT_NAME, _) => {
                (self.alt_names, self.raw_alt_names) = (alt_names(value)?, value);
                return Some(!self.alt_names.is_empty());
            }
            (NAME_CONSTRAINTS, _) => {
                self.name_constraints = NameConstraints::parse(value)?;
                return Some(self.name_constraints.are_understood());
            }
            (CERTIFICATE_POLICIES, _) => {
                for policy in der::sequences(value)? {
                    self.policies.asserted.insert(der::first(OID, policy)?).then_some(())?;
                }
            }
            (POLICY_MAPPINGS, _) => {
                for mapping in der::sequences(value)? {
                    let [from, to] = der::all(OID, mapping)?[..] else { return None };
                    self.policies.mappings.entry(from).or_default().push(to);
                }
            }
            (SUBJECT_KEY_IDENTIFIER | AUTHORITY_KEY_IDENTIFIER | AUTHORITY_INFO_ACCESS, _)
                if extension.critical =>
            {
                return None;
            }
            (SUBJECT_KEY_IDENTIFIER, _) => self.subject_key_id = der::first(OCTET_STRING, value)?,
            (AUTHORITY_KEY_IDENTIFIER, _) => {
                let fields = der::first(SEQUENCE, value)?;
                self.authority_key_id = der::first(PRIMITIVE, fields).unwrap_or_default();
            }
            (AUTHORITY_INFO_ACCESS, _) => {
                for description in der::sequences(value)? {
                    der::first(OID, description)?;
                }
            }
            (CRL_DISTRIBUTION_POINTS, _) => {
                // Go takes only a full name, and not one that is relative to the issuer.
                let points = der::sequences(value)?;
                for name in points.iter().filter_map(|point| der::first(CONSTRUCTED, point)) {
                    der::first(CONSTRUCTED, name)?;
                }
            }
            _ => return Some(false),
        }
        Some(true)
    }
}

fn alt_names(extension: &[u8]) -> Option<Vec<GeneralName<'_>>> {
    let mut alt_names = Vec::new();
    for element in der::elements(der::first(SEQUENCE, extension)?)? {
        match GeneralName::parse(element)? {
            GeneralName::Ip(bytes) if names::ip_address(bytes).is_none() => return None,
            GeneralName::Uri(uri) if names::uri_host(uri).is_none() => return None,
            GeneralName::Other => {}
            name => alt_names.push(name),
        }
    }
    Some(alt_names)
}
