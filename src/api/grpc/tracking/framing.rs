//! Counts the messages in a gRPC body as its chunks pass by, without copying them.

use crate::api::grpc::encode::PREFIX_BYTES;

/// The position within a body, between two of its chunks.
#[derive(Default)]
pub struct Framing {
    /// How many bytes of the current message's prefix have been read.
    prefix_read: usize,
    /// How many bytes of the current message are still to come. While the prefix is being read,
    /// this holds its latest four bytes, which end up as the length.
    remaining: u32,
}

/// How many messages ended in a chunk, and how many of its bytes were not prefixes.
#[derive(Debug, Default, PartialEq)]
pub struct Counts {
    pub messages: u64,
    pub bytes: u64,
}

impl Framing {
    pub fn count(&mut self, mut chunk: &[u8]) -> Counts {
        let mut counts = Counts::default();
        while let [first, rest @ ..] = chunk {
            if self.prefix_read < PREFIX_BYTES {
                self.remaining = self.remaining << 8 | u32::from(*first);
                self.prefix_read += 1;
                chunk = rest;
            } else {
                let length = chunk.len().min(self.remaining as usize);
                self.remaining -= length as u32;
                counts.bytes += length as u64;
                chunk = &chunk[length..];
            }
            if self.prefix_read == PREFIX_BYTES && self.remaining == 0 {
                self.prefix_read = 0;
                counts.messages += 1;
            }
        }
        counts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_count_does_not_depend_on_the_chunks() {
        let (compressed, empty, long) = ([1, 0, 0, 0, 2, 7, 7], [0; 5], [0, 0, 0, 1, 4]);
        let body = [&compressed[..], &empty, &long, &[0; 260], &empty].concat();
        for size in 1..=body.len() {
            let (mut framing, mut total) = (Framing::default(), Counts::default());
            for chunk in body.chunks(size) {
                let counts = framing.count(chunk);
                total.messages += counts.messages;
                total.bytes += counts.bytes;
            }
            assert_eq!(total, Counts { messages: 4, bytes: 262 }, "in chunks of {size}");
        }
    }
}
