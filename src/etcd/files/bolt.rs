//! The parts of bbolt's format that its reader and writer share. Integers are little-endian, as on
//! every host that etcd commonly runs on.

use bytes::{Buf, BufMut};

/// The size of a page's header: its id, flags, count of elements and count of overflow pages.
pub const PAGE_HEADER: usize = 16;
/// The size of an element's header, in a leaf or a branch.
pub const ELEMENT: usize = 16;
pub const BRANCH: u16 = 1;
pub const LEAF: u16 = 2;
pub const META: u16 = 4;
/// Marks a leaf element whose value is a root page and a sequence number.
pub const BUCKET: u32 = 1;

const MAGIC: u32 = 0xed0c_daed;
const VERSION: u32 = 2;
const NO_FREELIST: u64 = u64::MAX;

/// The body of a meta page, which is page 0 or 1.
#[derive(Clone, Copy)]
pub struct Meta {
    pub page_size: u32,
    pub root: u64,
    /// The number of pages in use.
    pub pages: u64,
    pub transaction: u64,
}

impl Meta {
    pub const BYTES: usize = 64;

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for field in [MAGIC, VERSION, self.page_size, 0] {
            bytes.put_u32_le(field);
        }
        for field in [self.root, 0, NO_FREELIST, self.pages, self.transaction] {
            bytes.put_u64_le(field);
        }
        bytes.put_u64_le(fnv1a(&bytes));
        bytes
    }

    pub fn decode(bytes: &[u8; Self::BYTES]) -> Option<Self> {
        let mut fields = &bytes[..];
        let [magic, version, page_size, _flags] = std::array::from_fn(|_| fields.get_u32_le());
        let [root, _sequence, _freelist, pages, transaction, checksum] =
            std::array::from_fn(|_| fields.get_u64_le());
        let is_valid = (magic, version, checksum) == (MAGIC, VERSION, fnv1a(&bytes[..56]))
            && page_size.is_power_of_two()
            && page_size >= 512;
        is_valid.then_some(Self { page_size, root, pages, transaction })
    }
}

fn fnv1a(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}
