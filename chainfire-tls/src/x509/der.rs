//! Walking DER, for the fields where x509-parser passes over what it cannot read.
//!
//! Every function gives `None` for bytes that are cut short or not in their shortest encoding.

pub const OCTET_STRING: u8 = 0x04;
pub const OID: u8 = 0x06;
pub const SEQUENCE: u8 = 0x30;
pub const SET: u8 = 0x31;
/// Added to the number of a context-specific tag, for a primitive and for a constructed element.
pub const PRIMITIVE: u8 = 0x80;
pub const CONSTRUCTED: u8 = 0xa0;

/// A tag and its content.
pub type Element<'a> = (u8, &'a [u8]);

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
