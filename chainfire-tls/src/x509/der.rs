//! Reads DER as strictly as Go does. x509-parser is too lenient: it ignores a tag's class, and ends
//! a list at the first member that it cannot read.
//!
//! Every function returns `None` for bytes that are truncated or not in their shortest encoding.

pub const BOOLEAN: u8 = 0x01;
pub const INTEGER: u8 = 0x02;
pub const BIT_STRING: u8 = 0x03;
pub const OCTET_STRING: u8 = 0x04;
pub const OID: u8 = 0x06;
pub const SEQUENCE: u8 = 0x30;
pub const SET: u8 = 0x31;
/// The bits that are added to the number of a context-specific tag, for a primitive element and for
/// a constructed one.
pub const PRIMITIVE: u8 = 0x80;
pub const CONSTRUCTED: u8 = 0xa0;

/// A tag and its content.
pub type Element<'a> = (u8, &'a [u8]);

/// Takes the fields of a sequence in order. As in Go, any that are left over are ignored.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    /// The fields of the sequence at the start of `bytes`.
    pub fn of(bytes: &'a [u8]) -> Option<Self> {
        first(SEQUENCE, bytes).map(Self)
    }

    pub fn required(&mut self, tag: u8) -> Option<&'a [u8]> {
        self.optional(tag)?
    }

    /// Takes the next field if it has this tag. Returns `Some(None)` if it has another tag, or if
    /// no field is left.
    pub fn optional(&mut self, tag: u8) -> Option<Option<&'a [u8]>> {
        if self.0.first() != Some(&tag) {
            return Some(None);
        }
        let ((_, content), rest) = split_first(self.0)?;
        self.0 = rest;
        Some(Some(content))
    }

    /// Takes an optional boolean, whose default is false.
    pub fn flag(&mut self) -> Option<bool> {
        match self.optional(BOOLEAN)? {
            None | Some([0]) => Some(false),
            Some([0xff]) => Some(true),
            _ => None,
        }
    }

    pub fn optional_count(&mut self, tag: u8) -> Option<Option<u32>> {
        self.optional(tag)?.map_or(Some(None), |content| count(content).map(Some))
    }

    pub fn oid(&mut self) -> Option<&'a [u8]> {
        self.required(OID).filter(|content| is_oid(content))
    }
}

/// Whether `content` encodes an integer that is not negative.
pub fn is_natural(content: &[u8]) -> bool {
    !matches!(content, [] | [0x80..=0xff, ..] | [0, 0..=0x7f, ..])
}

/// Decodes a count of certificates. A count that is too large for a `u32` saturates.
pub fn count(content: &[u8]) -> Option<u32> {
    let add = |sum: u32, digit: &u8| sum.saturating_mul(256).saturating_add(u32::from(*digit));
    (is_natural(content) && content.len() <= 8).then(|| content.iter().fold(0, add))
}

/// Returns the bytes of a bit string, if its unused bits are zero.
pub fn bits(content: &[u8]) -> Option<&[u8]> {
    let (&unused, bytes) = content.split_first()?;
    let zeros = bytes.last().map_or(0, |last| last.trailing_zeros().min(7));
    (u32::from(unused) <= zeros).then_some(bytes)
}

/// Whether `content` encodes an object identifier whose numbers have at most 31 bits.
pub fn is_oid(content: &[u8]) -> bool {
    let is_small = |number: &[u8]| number.len() < 5 || (number.len() == 5 && number[0] < 0x88);
    is_oid_of_any_size(content) && content.split_inclusive(|byte| *byte < 0x80).all(is_small)
}

pub fn is_oid_of_any_size(content: &[u8]) -> bool {
    content.last().is_some_and(|last| *last < 0x80)
        && content.split_inclusive(|byte| *byte < 0x80).all(|number| number[0] != 0x80)
}

/// The elements that follow one another in `bytes`.
pub fn elements(mut bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut elements = Vec::new();
    while !bytes.is_empty() {
        let (element, rest) = split_first(bytes)?;
        elements.push(element);
        bytes = rest;
    }
    Some(elements)
}

/// The contents of the elements in `bytes`, which must all have this tag.
pub fn all(tag: u8, bytes: &[u8]) -> Option<Vec<&[u8]>> {
    let content = |(found, content)| (found == tag).then_some(content);
    elements(bytes)?.into_iter().map(content).collect()
}

/// The content of the first element in `bytes`, which must have this tag.
pub fn first(tag: u8, bytes: &[u8]) -> Option<&[u8]> {
    let ((found, content), _) = split_first(bytes)?;
    (found == tag).then_some(content)
}

/// The contents of the members of a `SEQUENCE OF SEQUENCE`.
pub fn sequences(bytes: &[u8]) -> Option<Vec<&[u8]>> {
    all(SEQUENCE, first(SEQUENCE, bytes)?)
}

pub fn split_first(bytes: &[u8]) -> Option<(Element<'_>, &[u8])> {
    let (&[tag, length], rest) = bytes.split_first_chunk()?;
    let (length, rest) = match length {
        0..=0x7f => (usize::from(length), rest),
        0x81..=0x84 => {
            let (digits, rest) = rest.split_at_checked(usize::from(length - 0x80))?;
            let length = digits.iter().fold(0, |sum, &digit| sum << 8 | usize::from(digit));
            (digits[0] != 0 && length >= 0x80).then_some((length, rest))?
        }
        _ => return None,
    };
    let (content, rest) = rest.split_at_checked(length)?;
    let has_long_tag = tag & 0x1f == 0x1f;
    (!has_long_tag).then_some(((tag, content), rest))
}
