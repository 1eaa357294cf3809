//! The parts of HTTP/2's framing (RFC 9113, sections 4 and 6) that are needed outside h2.

use bytes::BufMut;

pub const HEAD_BYTES: usize = 9;
/// The longest payload that may be sent to a server that announces no other limit.
pub const MAX_PAYLOAD_BYTES: usize = 16 << 10;

pub const HEADERS: u8 = 0x1;
pub const RST_STREAM: u8 = 0x3;
pub const CONTINUATION: u8 = 0x9;

pub const END_STREAM: u8 = 0x1;
pub const END_HEADERS: u8 = 0x4;
pub const PADDED: u8 = 0x8;
pub const PRIORITY: u8 = 0x20;

/// The header that every frame begins with.
#[derive(Clone, Copy)]
pub struct Head {
    /// The length of the payload that follows.
    pub length: usize,
    pub kind: u8,
    pub flags: u8,
    pub stream_id: u32,
}

impl Head {
    /// Parses a frame header, or returns `None` if `bytes` is too short.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let &[a, b, c, kind, flags, stream_id @ ..] = bytes.first_chunk::<HEAD_BYTES>()?;
        Some(Self {
            length: u32::from_be_bytes([0, a, b, c]) as usize,
            kind,
            flags,
            stream_id: u32::from_be_bytes(stream_id) & (u32::MAX >> 1),
        })
    }

    pub fn write(self, output: &mut impl BufMut) {
        output.put_uint(self.length as u64, 3);
        output.put_slice(&[self.kind, self.flags]);
        output.put_u32(self.stream_id);
    }

    pub fn has(self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

/// Encodes a whole frame.
#[cfg(test)]
pub fn frame(kind: u8, flags: u8, stream_id: u32, payload: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    Head { length: payload.len(), kind, flags, stream_id }.write(&mut frame);
    [&frame, payload].concat()
}
