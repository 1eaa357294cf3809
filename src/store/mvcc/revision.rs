//! Revisions, which order the changes to keys.

/// A value of the store's revision counter, which rises by one with each command that changes keys.
pub type Revision = i64;

/// A change's place in history: its revision, and its number among that revision's changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FullRevision {
    pub main: Revision,
    pub sub: u32,
}

impl FullRevision {
    const BYTES: usize = 12;

    pub fn first_of(main: Revision) -> Self {
        Self { main, sub: 0 }
    }

    /// Encodes the full revision as bytes that sort in the same order.
    pub fn encode(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..8].copy_from_slice(&self.main.to_be_bytes());
        bytes[8..].copy_from_slice(&self.sub.to_be_bytes());
        bytes
    }

    /// Decodes a full revision from the front of `bytes`, and returns the remaining bytes too.
    pub fn decode(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (main, rest) = bytes.split_first_chunk()?;
        let (sub, rest) = rest.split_first_chunk()?;
        Some((Self { main: i64::from_be_bytes(*main), sub: u32::from_be_bytes(*sub) }, rest))
    }
}
