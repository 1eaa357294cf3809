//! The frames of the log. A frame is the unit of one write and one sync.
//!
//! Its layout distinguishes a torn write from corruption. A frame starts and ends on a sector
//! boundary and is written over zeros, so a crash can only leave some of its sectors still zero.
//! The header records how many of the frame's sectors are meant to be all zeros. A frame that fails
//! its checksum and has more zero sectors than that is torn. Any other such frame was once
//! complete, and is damaged.

use bytes::{Buf, BufMut};
use chainfire_proto::internal::LogFrame;
use prost::Message;

pub const SECTOR: usize = 512;
const HEADER: usize = 16;
/// The byte that fills a frame's last sector. It is not zero, so that a nearly empty sector cannot
/// look unwritten.
pub const PADDING: u8 = 0xff;

/// The result of decoding the bytes at some offset of a segment.
pub enum Decoded<'a> {
    Frame {
        payload: &'a [u8],
        length: usize,
    },
    /// There is no frame, or only a torn one.
    Unwritten,
    Damage(&'static str),
}

/// Encodes into `buffer` the frame to write at `offset` of the segment that has this `salt`.
pub fn encode(frame: &LogFrame, salt: u64, offset: u64, buffer: &mut Vec<u8>) {
    let length = frame.encoded_len();
    buffer.clear();
    buffer.reserve((HEADER + length).next_multiple_of(SECTOR));
    buffer.resize(HEADER, PADDING);
    frame.encode(buffer).expect("a Vec grows as needed");
    buffer.resize(buffer.len().next_multiple_of(SECTOR), PADDING);

    let header = Header {
        length: length as u32,
        zero_sectors: zero_sectors(buffer),
        checksum: crc32fast::hash(&buffer[HEADER..]),
    };
    buffer[..HEADER].copy_from_slice(&header.encode(salt, offset));
}

/// Returns the length of the frame that begins with this sector, if one does.
pub fn length(sector: &[u8], salt: u64, offset: u64) -> Option<usize> {
    Header::decode(sector, salt, offset).map(|header| header.frame_length())
}

/// Decodes one frame. `bytes` is the segment's content from `offset` on.
pub fn decode(bytes: &[u8], salt: u64, offset: u64) -> Decoded<'_> {
    let Some(sector) = bytes.get(..SECTOR).filter(|sector| !is_zero(sector)) else {
        return Decoded::Unwritten;
    };
    let Some(header) = Header::decode(sector, salt, offset) else {
        return Decoded::Damage("has a header that fails its checksum");
    };
    let Some(frame) = bytes.get(..header.frame_length()) else { return Decoded::Unwritten };
    if crc32fast::hash(&frame[HEADER..]) == header.checksum {
        Decoded::Frame { payload: &frame[HEADER..][..header.length as usize], length: frame.len() }
    } else if zero_sectors(frame) > header.zero_sectors {
        Decoded::Unwritten
    } else {
        Decoded::Damage("fails its checksum")
    }
}

/// Whether a frame starts anywhere after `offset`. A frame is written only after the one before it
/// has been synced, so a later frame proves that the bytes at `offset` are not a torn write.
pub fn any_after(segment: &[u8], salt: u64, offset: usize) -> bool {
    let mut sectors = segment.chunks_exact(SECTOR).enumerate().skip(offset / SECTOR + 1);
    sectors.any(|(n, sector)| {
        !is_zero(sector) && Header::decode(sector, salt, (n * SECTOR) as u64).is_some()
    })
}

struct Header {
    length: u32,
    zero_sectors: u32,
    checksum: u32,
}

impl Header {
    fn frame_length(&self) -> usize {
        (HEADER + self.length as usize).next_multiple_of(SECTOR)
    }

    fn encode(&self, salt: u64, offset: u64) -> [u8; HEADER] {
        let mut bytes = [0; HEADER];
        let mut fields = &mut bytes[..];
        fields.put_u32_le(self.length);
        fields.put_u32_le(self.zero_sectors);
        fields.put_u32_le(self.checksum);

        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&salt.to_le_bytes());
        hasher.update(&offset.to_le_bytes());
        hasher.update(&bytes[..12]);
        bytes[12..].copy_from_slice(&hasher.finalize().to_le_bytes());
        bytes
    }

    fn decode(sector: &[u8], salt: u64, offset: u64) -> Option<Self> {
        let mut fields = sector;
        let header = Self {
            length: fields.get_u32_le(),
            zero_sectors: fields.get_u32_le(),
            checksum: fields.get_u32_le(),
        };
        (header.encode(salt, offset) == sector[..HEADER]).then_some(header)
    }
}

fn zero_sectors(frame: &[u8]) -> u32 {
    frame.chunks(SECTOR).filter(|sector| is_zero(sector)).count() as u32
}

fn is_zero(sector: &[u8]) -> bool {
    sector == [0; SECTOR]
}
