//! The changes that compaction has not yet passed, in the order in which they were made.
//!
//! Each change holds the version that it wrote and the one that it superseded, so the versions of
//! a key form a chain from the newest back. Skip pointers along that chain find the version at any
//! revision in steps that are logarithmic in the chain's length. The list is persistent: a clone
//! takes constant time and never changes.

use std::sync::Arc;

use bytes::Bytes;

use super::trie::Trie;
use super::version::Version;
use crate::store::mvcc::revision::Revision;

const CHUNK_CHANGES: u64 = u32::BITS as u64;

/// A change's number in this list. It means nothing on another member, or after a restart.
pub type ChangeSeq = u64;

/// A version, with the positions that lead to the key's earlier versions.
#[derive(Clone, Copy)]
pub struct ChainedVersion {
    pub version: Version,
    /// The position of the change that wrote the version.
    pub position: ChangeSeq,
    /// The distance back from `position` to an earlier change of the same key, or 0.
    skip_distance: u32,
    /// How many versions the chain has had before this one.
    depth: u32,
}

impl ChainedVersion {
    /// Links a version whose change a compaction has passed. No change has position 0.
    pub fn compacted(version: Version) -> Self {
        Self { version, position: 0, skip_distance: 0, depth: 0 }
    }

    /// Returns the target of the skip pointer: a change of the same key, no later than this one.
    pub fn skip(&self) -> ChangeSeq {
        self.position - u64::from(self.skip_distance)
    }
}

/// One change of the list.
#[derive(Clone, Copy)]
pub struct ChangeRef<'a> {
    pub position: ChangeSeq,
    pub key: &'a [u8],
    pub version: &'a Version,
    pub superseded: Option<&'a ChainedVersion>,
}

/// The change list, which holds the positions from `start` up to `end`.
#[derive(Clone)]
pub struct Changes {
    full_chunks: Trie<Chunk>,
    /// The chunk that `end` falls in.
    last_chunk: Arc<Chunk>,
    start: ChangeSeq,
    end: ChangeSeq,
}

/// A run of consecutive changes. One that supersedes nothing takes no space in `superseded`.
#[derive(Clone, Default)]
struct Chunk {
    entries: Vec<(Version, KeyLocation)>,
    superseded: Vec<ChainedVersion>,
    /// A bit for each entry that has a link in `superseded`.
    supersedes: u32,
    packed_keys: Vec<u8>,
    shared_keys: Vec<Bytes>,
}

#[derive(Clone, Copy)]
enum KeyLocation {
    Packed { start: u16, end: u16 },
    Shared(u8),
}

impl Default for Changes {
    fn default() -> Self {
        let (start, end) = (CHUNK_CHANGES, CHUNK_CHANGES);
        Self { full_chunks: Trie::default(), last_chunk: Arc::default(), start, end }
    }
}

impl Changes {
    pub fn start(&self) -> ChangeSeq {
        self.start
    }

    /// Returns the position that the next change will get.
    pub fn end(&self) -> ChangeSeq {
        self.end
    }

    pub fn get(&self, position: ChangeSeq) -> Option<ChangeRef<'_>> {
        let (chunk, slot) = self.locate(position)?;
        let (version, key) = &chunk.entries[slot];
        let key = match *key {
            KeyLocation::Packed { start, end } => &chunk.packed_keys[start.into()..end.into()],
            KeyLocation::Shared(index) => &chunk.shared_keys[usize::from(index)][..],
        };
        Some(ChangeRef { position, key, version, superseded: chunk.superseded(slot) })
    }

    /// Returns the version that the change at `position` superseded.
    pub fn superseded(&self, position: ChangeSeq) -> Option<&ChainedVersion> {
        self.locate(position).and_then(|(chunk, slot)| chunk.superseded(slot))
    }

    pub fn iter_from(&self, position: ChangeSeq) -> impl Iterator<Item = ChangeRef<'_>> {
        (position..self.end).filter_map(|position| self.get(position))
    }

    /// Returns the position of the first change after `revision`.
    pub fn position_after(&self, revision: Revision) -> ChangeSeq {
        let (mut low, mut high) = (self.start, self.end);
        while low < high {
            let middle = low.midpoint(high);
            match self.get(middle).is_some_and(|change| change.version.mod_revision > revision) {
                true => high = middle,
                false => low = middle + 1,
            }
        }
        low
    }

    /// Returns the link for a version that is about to be [pushed](Self::push).
    ///
    /// The skip pointers are those of Myers' applicative random-access stack: a version points
    /// either to its predecessor, or to where two skips from its predecessor lead.
    pub fn link(&self, version: Version, superseded: Option<&ChainedVersion>) -> ChainedVersion {
        let depth = superseded.map_or(0, |link| link.depth.wrapping_add(1));
        let skip = superseded.filter(|_| joins_two_skips(depth)).map_or(self.end, |link| {
            self.superseded(link.skip()).map_or(link.skip(), ChainedVersion::skip)
        });
        let skip_distance = (self.end - skip).try_into().unwrap_or(0);
        ChainedVersion { version, position: self.end, skip_distance, depth }
    }

    /// Appends a change. A long key must come with a `shared_key`, which is kept in place of a
    /// copy.
    pub fn push(
        &mut self,
        key: &[u8],
        shared_key: Option<Bytes>,
        version: Version,
        superseded: Option<ChainedVersion>,
    ) {
        let chunk = Arc::make_mut(&mut self.last_chunk);
        chunk.push(key, shared_key, version, superseded);
        self.end += 1;
        if self.end.is_multiple_of(CHUNK_CHANGES) {
            // The clone has no spare capacity, and the original keeps its own for the next chunk.
            self.full_chunks.insert(self.end / CHUNK_CHANGES - 1, chunk.clone());
            chunk.clear();
        }
    }

    /// Drops the oldest change, which must exist.
    pub fn pop(&mut self) {
        self.start += 1;
        if self.start.is_multiple_of(CHUNK_CHANGES) {
            self.full_chunks.remove(self.start / CHUNK_CHANGES - 1);
        }
    }

    fn locate(&self, position: ChangeSeq) -> Option<(&Chunk, usize)> {
        #[cfg(test)]
        crate::store::step_count::count_step();
        let chunk = match position / CHUNK_CHANGES {
            _ if !(self.start..self.end).contains(&position) => return None,
            number if number == self.end / CHUNK_CHANGES => &self.last_chunk,
            number => self.full_chunks.get(number)?,
        };
        Some((chunk, (position % CHUNK_CHANGES) as usize))
    }
}

impl Chunk {
    fn superseded(&self, slot: usize) -> Option<&ChainedVersion> {
        let bit = 1 << slot;
        let earlier = (self.supersedes & (bit - 1)).count_ones();
        (self.supersedes & bit != 0).then(|| &self.superseded[earlier as usize])
    }

    fn push(
        &mut self,
        key: &[u8],
        shared_key: Option<Bytes>,
        version: Version,
        superseded: Option<ChainedVersion>,
    ) {
        let key = if let Some(shared) = shared_key {
            self.shared_keys.push(shared);
            KeyLocation::Shared(self.shared_keys.len() as u8 - 1)
        } else {
            let start = self.packed_keys.len() as u16;
            self.packed_keys.extend_from_slice(key);
            let end = self.packed_keys.len().try_into().expect("long keys are shared");
            KeyLocation::Packed { start, end }
        };
        self.supersedes |= u32::from(superseded.is_some()) << self.entries.len();
        self.superseded.extend(superseded);
        self.entries.push((version, key));
    }

    fn clear(&mut self) {
        self.entries.clear();
        self.superseded.clear();
        self.supersedes = 0;
        self.packed_keys.clear();
        self.shared_keys.clear();
    }
}

/// Whether the skip at this depth passes more than one version. Its length is the last summand when
/// the depth is written greedily as a sum of numbers of the form `2^k - 1`.
fn joins_two_skips(depth: u32) -> bool {
    let mut rest = u64::from(depth);
    loop {
        let summand = (1 << (rest + 1).ilog2()) - 1;
        if summand == rest {
            return summand > 1;
        }
        rest -= summand;
    }
}
