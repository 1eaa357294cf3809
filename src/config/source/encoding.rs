//! Decodes a text file in UTF-8 or UTF-16, with any line endings, and with or without a byte-order
//! mark.

use super::yaml::SyntaxError;

/// Returns the text with `\n` line endings and no byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String, SyntaxError> {
    // A config file starts with an ASCII character, so a zero among its first two bytes indicates
    // UTF-16 without a byte-order mark.
    let (text, complete) = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");

    // The YAML parser would take a zero byte for the end of the file, and silently drop the rest.
    let control = text.find(|c: char| c.is_control() && !matches!(c, '\n' | '\t'));
    let (offset, reason) = match control {
        Some(offset) => (offset, "found a control character; save the file as plain UTF-8 text"),
        None if complete => return Ok(text),
        None => (text.len(), "the text is neither UTF-8 nor UTF-16; save the file as UTF-8"),
    };
    Err(SyntaxError::new(text[..offset].matches('\n').count() + 1, reason))
}

/// Returns the text up to the first invalid byte, and whether that is the whole text.
fn utf8(bytes: &[u8]) -> (String, bool) {
    let text = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    (text.to_owned(), text.len() == bytes.len())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, bool) {
    let units = bytes.as_chunks().0.iter().copied().map(unit);
    let text: String = char::decode_utf16(units).map_while(Result::ok).collect();
    let complete = text.encode_utf16().count() * 2 == bytes.len();
    (text, complete)
}
