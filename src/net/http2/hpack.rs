//! Replaces an invalid `:authority` in a header block, which is compressed with HPACK (RFC 7541).
//!
//! The replacement is as long as the original. The client's dynamic table and h2's therefore keep
//! the same size, and a later reference to that entry finds the replacement. This module needs no
//! table of its own.

use std::borrow::Cow;
use std::ops::Range;

use httlib_huffman::DecoderSpeed;
use http::uri::Authority;

/// The static table's entry for `:authority`, whose value is empty.
const AUTHORITY_INDEX: usize = 1;
/// The character that fills a replacement. A host made only of it is valid, and is not on any real
/// `--host-whitelist`.
const FILLER: u8 = b'-';

/// Returns the block with a valid authority, or `None` if it needs no repair or is malformed.
pub fn repair_authority(block: &[u8]) -> Option<Vec<u8>> {
    let (replaced, replacement) = Reader { block, at: 0 }.find_invalid_authority()?;
    Some([&block[..replaced.start], &replacement, &block[replaced.end..]].concat())
}

struct Reader<'a> {
    block: &'a [u8],
    at: usize,
}

/// A string literal as it is encoded in a block.
struct Literal<'a> {
    bytes: &'a [u8],
    is_huffman: bool,
}

impl<'a> Reader<'a> {
    /// Returns the range of bytes to replace, and their replacement.
    fn find_invalid_authority(mut self) -> Option<(Range<usize>, Vec<u8>)> {
        loop {
            let field_start = self.at;
            let name_index = match self.block.get(self.at)? {
                // This is an indexed field, whose name and value both come from a table.
                0x80.. => match self.integer(7)? {
                    AUTHORITY_INDEX => {
                        let unindexed = [vec![AUTHORITY_INDEX as u8], filler(1)].concat();
                        return Some((field_start..self.at, unindexed));
                    }
                    _ => continue,
                },
                // This is a literal field that is added to the dynamic table.
                0x40.. => self.integer(6)?,
                // This is an update of the dynamic table's size.
                0x20.. => {
                    self.integer(5)?;
                    continue;
                }
                // This is a literal field that is not added to the dynamic table.
                _ => self.integer(4)?,
            };
            let is_authority = match name_index {
                0 => *self.literal()?.decode()? == *b":authority",
                index => index == AUTHORITY_INDEX,
            };
            let (value_start, value) = (self.at, self.literal()?);
            if is_authority {
                let value = value.decode()?;
                let is_invalid = Authority::try_from(&*value).is_err();
                return is_invalid.then(|| (value_start..self.at, filler(value.len())));
            }
        }
    }

    /// Reads an integer that begins in the low `prefix_bits` of the next byte.
    fn integer(&mut self, prefix_bits: u32) -> Option<usize> {
        let mask = (1 << prefix_bits) - 1;
        let mut value = usize::from(self.take(1)?[0]) & mask;
        if value < mask {
            return Some(value);
        }
        // h2 also reads at most four continuation bytes.
        for shift in [0, 7, 14, 21] {
            let byte = self.take(1)?[0];
            value += usize::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }

    fn literal(&mut self) -> Option<Literal<'a>> {
        let is_huffman = *self.block.get(self.at)? >= 0x80;
        let length = self.integer(7)?;
        Some(Literal { bytes: self.take(length)?, is_huffman })
    }

    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        let bytes = self.block.get(self.at..self.at + length)?;
        self.at += length;
        Some(bytes)
    }
}

impl<'a> Literal<'a> {
    fn decode(self) -> Option<Cow<'a, [u8]>> {
        if !self.is_huffman {
            return Some(self.bytes.into());
        }
        let mut decoded = Vec::new();
        // Four bits divide a byte, so no step reads past the end of the string.
        httlib_huffman::decode(self.bytes, &mut decoded, DecoderSpeed::FourBits).ok()?;
        Some(decoded.into())
    }
}

/// Returns a string literal that repeats [`FILLER`] `length` times.
fn filler(length: usize) -> Vec<u8> {
    let mut literal = vec![length.min(0x7f) as u8];
    if let Some(mut rest) = length.checked_sub(0x7f) {
        while rest >= 0x80 {
            literal.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        literal.push(rest as u8);
    }
    literal.resize(literal.len() + length, FILLER);
    literal
}

#[cfg(test)]
mod tests {
    use super::*;

    fn huffman(text: &str) -> Vec<u8> {
        let mut encoded = Vec::new();
        httlib_huffman::encode(text.as_bytes(), &mut encoded).unwrap();
        [vec![0x80 | encoded.len() as u8], encoded].concat()
    }

    #[test]
    fn an_invalid_authority_is_replaced_however_it_is_encoded() {
        // `before` has a table size update, `:method: POST` and a literal path. `after` has
        // `te: trailers`.
        let (before, after) = (&b"\x3f\xe1\x1f\x83\x44\x02/a"[..], &b"\x40\x02te\x08trailers"[..]);
        let names = [
            vec![0x41],
            vec![0x01],
            vec![0x11],
            b"\x40\x0a:authority".to_vec(),
            [vec![0x00], huffman(":authority")].concat(),
        ];
        for name in &names {
            let block = |value: &[u8]| [before, name, value, after].concat();
            for invalid in [b"\x07a:1,b:2".to_vec(), huffman("a:1,b:2"), huffman("/a.sock")] {
                assert_eq!(repair_authority(&block(&invalid)), Some(block(b"\x07-------")));
            }
            for valid in [b"\x03a:1".to_vec(), huffman("[::1]:2379")] {
                assert_eq!(repair_authority(&block(&valid)), None);
            }
        }
    }

    #[test]
    fn the_empty_authority_of_the_static_table_is_replaced_outside_the_dynamic_one() {
        assert_eq!(repair_authority(b"\x83\x81\x86").unwrap(), b"\x83\x01\x01-\x86");
    }

    #[test]
    fn a_filler_of_any_length_reads_back() {
        for length in [0, 126, 127, 128, 254, 255, 16_510, 16_511, 70_000] {
            let block = filler(length);
            let mut reader = Reader { block: &block, at: 0 };
            assert_eq!(reader.literal().unwrap().bytes, vec![FILLER; length]);
            assert_eq!(reader.at, block.len());
        }
    }
}
