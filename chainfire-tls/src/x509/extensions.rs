//! Parses the extensions that Go reads. An extension that is malformed or repeated makes the whole
//! certificate malformed, so a constraint is never ignored because it could not be read.

use std::collections::HashSet;

use x509_parser::asn1_rs::Oid;

use super::der::{
    self, BIT_STRING, CONSTRUCTED, Fields, INTEGER, OCTET_STRING, OID, PRIMITIVE, SEQUENCE,
};
use super::layout::Extension;
use super::name_constraints::NameConstraints;
use super::names::{self, GeneralName};
use super::policies::Policies;

// These are the encoded object identifiers of the extensions. Most are under 2.5.29.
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

/// The tag of a general name that is a URI.
const URI: u8 = PRIMITIVE + 6;

#[derive(Default)]
pub struct Extensions<'a> {
    pub basic_constraints: Option<BasicConstraints>,
    /// Whether the key usage lists some uses, and signing certificates is not among them.
    pub forbids_signing: bool,
    /// The encoded object identifiers of the allowed uses. An empty list allows every use.
    pub extended_key_usages: Vec<&'a [u8]>,
    /// The subject alternative names, without those of the kinds that Go does not read.
    pub alt_names: Vec<GeneralName<'a>>,
    pub raw_alt_names: &'a [u8],
    pub name_constraints: NameConstraints<'a>,
    pub policies: Policies<'a>,
    pub subject_key_id: &'a [u8],
    pub authority_key_id: &'a [u8],
    /// A critical extension that is not understood. It matters only if the certificate is used.
    pub unhandled_critical: Option<String>,
}

#[derive(Clone, Copy)]
pub struct BasicConstraints {
    pub is_ca: bool,
    pub path_length: Option<u32>,
}

impl<'a> Extensions<'a> {
    pub fn parse(list: &[Extension<'a>]) -> Result<Self, String> {
        let (mut extensions, mut seen) = (Self::default(), HashSet::new());
        for extension in list {
            let name = || format!("{:.64}", Oid::new(extension.id.into()).to_id_string());
            if !seen.insert(extension.id) {
                return Err(format!("it has the extension {} twice", name()));
            }
            let is_understood = extensions
                .read(extension)
                .ok_or_else(|| format!("its extension {} is invalid", name()))?;
            if extension.is_critical && !is_understood {
                extensions.unhandled_critical = Some(name());
            }
        }
        Ok(extensions)
    }

    /// Reads one extension. Returns `None` if it is invalid, and otherwise whether all of it was
    /// understood.
    fn read(&mut self, extension: &Extension<'a>) -> Option<bool> {
        let value = extension.value;
        match extension.id {
            BASIC_CONSTRAINTS => {
                let mut fields = Fields::of(value)?;
                let (is_ca, path_length) = (fields.flag()?, fields.optional_count(INTEGER)?);
                self.basic_constraints = Some(BasicConstraints { is_ca, path_length });
            }
            KEY_USAGE => {
                const KEY_CERT_SIGN: u8 = 0x04;
                const DECIPHER_ONLY: u8 = 0x80;
                let bytes = der::bits(der::first(BIT_STRING, value)?)?;
                let [first, second] = [0, 1].map(|i| bytes.get(i).copied().unwrap_or(0));
                let lists_uses = first != 0 || second & DECIPHER_ONLY != 0;
                self.forbids_signing = lists_uses && first & KEY_CERT_SIGN == 0;
            }
            EXTENDED_KEY_USAGE => {
                let usages = der::all(OID, der::first(SEQUENCE, value)?)?;
                self.extended_key_usages =
                    usages.iter().all(|id| der::is_oid(id)).then_some(usages)?;
            }
            SUBJECT_ALT_NAME => {
                (self.alt_names, self.raw_alt_names) = (alt_names(value)?, value);
                return Some(!self.alt_names.is_empty());
            }
            NAME_CONSTRAINTS => {
                self.name_constraints = NameConstraints::parse(value)?;
                return Some(self.name_constraints.are_understood());
            }
            CERTIFICATE_POLICIES => {
                for policy in der::sequences(value)? {
                    let id = der::first(OID, policy).filter(|id| der::is_oid_of_any_size(id))?;
                    self.policies.asserted.insert(id).then_some(())?;
                }
            }
            POLICY_MAPPINGS => {
                for mut mapping in der::sequences(value)?.into_iter().map(Fields) {
                    let (from, to) = (mapping.required(OID)?, mapping.required(OID)?);
                    self.policies.mappings.entry(from).or_default().push(to);
                }
            }
            POLICY_CONSTRAINTS => {
                let mut fields = Fields::of(value)?;
                self.policies.require_explicit_policy = fields.optional_count(PRIMITIVE)?;
                self.policies.inhibit_policy_mapping = fields.optional_count(PRIMITIVE + 1)?;
            }
            INHIBIT_ANY_POLICY => {
                self.policies.inhibit_any_policy = Some(der::count(der::first(INTEGER, value)?)?);
            }
            SUBJECT_KEY_IDENTIFIER | AUTHORITY_KEY_IDENTIFIER | AUTHORITY_INFO_ACCESS
                if extension.is_critical =>
            {
                return None;
            }
            SUBJECT_KEY_IDENTIFIER => self.subject_key_id = der::first(OCTET_STRING, value)?,
            AUTHORITY_KEY_IDENTIFIER => {
                self.authority_key_id = Fields::of(value)?.optional(PRIMITIVE)?.unwrap_or_default();
            }
            AUTHORITY_INFO_ACCESS => {
                for mut description in der::sequences(value)?.into_iter().map(Fields) {
                    description.oid()?;
                    description.optional(URI)?;
                }
            }
            CRL_DISTRIBUTION_POINTS => {
                for mut point in der::sequences(value)?.into_iter().map(Fields) {
                    let Some(name) = point.optional(CONSTRUCTED)? else { continue };
                    // Go takes only a full name, and not one that is relative to the issuer.
                    let mut full_name = Fields(der::first(CONSTRUCTED, name)?);
                    while full_name.optional(URI)?.is_some() {}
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
