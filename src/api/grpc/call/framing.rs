//! Finds the messages in a gRPC body as its chunks pass by, without copying them.

use crate::api::grpc::encode::PREFIX_BYTES;

#[derive(Default)]
pub struct Framing {
    prefix_read: usize,
    /// Of the current message. While its prefix is being read, the last four bytes of that.
    remaining: u32,
}

/// How many messages ended in a chunk, and how many of its bytes were not prefixes.
#[derive(Debug, Default, PartialEq)]
pub struct Passed {
    pub messages: u64,
    pub bytes: u64,
}

impl Framing {
    pub fn pass(&mut self, mut chunk: &[u8]) -> Passed {
        let mut passed = Passed::default();
        while let [first, rest @ ..] = chunk {
            if self.prefix_read < PREFIX_BYTES {
                self.remaining = self.remaining << 8 | u32::from(*first);
                self.prefix_read += 1;
                chunk = rest;
            } else {
                let length = chunk.len().min(self.remaining as usize);
                self.remaining -= length as u32;
                passed.bytes += length as u64;
                chunk = &chunk[length..];
            }
            if self.prefix_read == PREFIX_BYTES && self.remaining == 0 {
                self.prefix_read = 0;
                passed.messages += 1;
            }
        }
        passed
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
            let (mut framing, mut total) = (Framing::default(), Passed::default());
            for chunk in body.chunks(size) {
                let passed = framing.pass(chunk);
                total.messages += passed.messages;
                total.bytes += passed.bytes;
            }
            assert_eq!(total, Passed { messages: 4, bytes: 262 }, "in chunks of {size}");
        }
    }
}
