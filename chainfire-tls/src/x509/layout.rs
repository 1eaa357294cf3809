//! Checks the fields of a certificate and their encoding (RFC 5280, 4.1), as strictly as Go does.

use super::der::{
    self, BIT_STRING, CONSTRUCTED, Fields, INTEGER, OCTET_STRING, PRIMITIVE, SEQUENCE,
};

const VERSION_3: u32 = 2;

pub struct Extension<'a> {
    /// The extension's encoded object identifier.
    pub id: &'a [u8],
    pub is_critical: bool,
    pub value: &'a [u8],
}

/// Checks a certificate's encoding, and returns its extensions. Those of a certificate before
/// version 3 are ignored.
pub fn check(certificate: &[u8]) -> Result<Vec<Extension<'_>>, &'static str> {
    let layout = Layout::read(certificate).ok_or("one of its fields is not valid DER")?;
    if layout.version > VERSION_3 {
        return Err("its version is above 3");
    }
    if layout.inner_algorithm != layout.outer_algorithm {
        return Err("it names two different signature algorithms");
    }
    match layout.serial {
        [0x80..=0xff, ..] => Err("its serial number is negative"),
        serial if !der::is_natural(serial) => Err("its serial number is not in its shortest form"),
        _ => Ok(layout.extensions),
    }
}

struct Layout<'a> {
    version: u32,
    serial: &'a [u8],
    inner_algorithm: &'a [u8],
    outer_algorithm: &'a [u8],
    extensions: Vec<Extension<'a>>,
}

impl<'a> Layout<'a> {
    fn read(certificate: &'a [u8]) -> Option<Self> {
        let mut outer = Fields::of(certificate)?;
        let mut signed = Fields(outer.required(SEQUENCE)?);
        let outer_algorithm = algorithm(&mut outer)?;
        der::bits(outer.required(BIT_STRING)?)?;

        let version = match signed.optional(CONSTRUCTED)? {
            Some(version) => der::count(der::first(INTEGER, version)?)?,
            None => 0,
        };
        let (serial, inner_algorithm) = (signed.required(INTEGER)?, algorithm(&mut signed)?);
        let _issuer = signed.required(SEQUENCE)?;
        let [not_before, not_after, ..] = der::elements(signed.required(SEQUENCE)?)?[..] else {
            return None;
        };
        (is_time(not_before) && is_time(not_after)).then_some(())?;
        let _subject = signed.required(SEQUENCE)?;
        let mut key = Fields(signed.required(SEQUENCE)?);
        algorithm(&mut key)?;
        key.required(BIT_STRING).filter(|bits| bits.first() == Some(&0))?;

        let _unique_ids = (signed.optional(PRIMITIVE + 1)?, signed.optional(PRIMITIVE + 2)?);
        let extensions = match signed.optional(CONSTRUCTED + 3)? {
            Some(list) if version == VERSION_3 => extensions(list)?,
            _ => Vec::new(),
        };
        Some(Self { version, serial, inner_algorithm, outer_algorithm, extensions })
    }
}

fn algorithm<'a>(fields: &mut Fields<'a>) -> Option<&'a [u8]> {
    let content = fields.required(SEQUENCE)?;
    Fields(content).oid().and(der::elements(content)).map(|_| content)
}

/// Whether a time has Go's form. x509-parser checks that its numbers are in range.
fn is_time((tag, text): der::Element) -> bool {
    const UTC_TIME: u8 = 0x17;
    const GENERALIZED_TIME: u8 = 0x18;

    let digits = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let has_zone = match &text[digits..] {
        b"Z" => true,
        [b'+' | b'-', offset @ ..] => {
            offset.len() == 4 && offset.iter().all(u8::is_ascii_digit) && offset != b"0000"
        }
        _ => false,
    };
    has_zone && matches!((tag, digits), (UTC_TIME, 10 | 12) | (GENERALIZED_TIME, 14))
}

fn extensions(list: &[u8]) -> Option<Vec<Extension<'_>>> {
    let read = |content| {
        let mut fields = Fields(content);
        let (id, is_critical) = (fields.oid()?, fields.flag()?);
        Some(Extension { id, is_critical, value: fields.required(OCTET_STRING)? })
    };
    der::sequences(list)?.into_iter().map(read).collect()
}
