//! The CRC of each live row, in revision order, from which the CRC of all rows is joined.
//!
//! Rows are kept in blocks, and each block caches its joined CRC until one of its rows changes.
//! Joining all rows therefore takes one step for each block, and one for each row of a changed
//! block.

use super::crc::Crc;
use crate::store::mvcc::revision::FullRevision;

const BLOCK_ROWS: usize = 128;

#[derive(Default)]
pub struct LiveRows {
    blocks: Vec<Block>,
}

struct Block {
    /// Every row of this block is at or after `start`, and every row of earlier blocks is before
    /// it.
    start: FullRevision,
    rows: Vec<(FullRevision, Crc)>,
    joined: Option<Crc>,
}

impl LiveRows {
    pub fn get(&self, revision: FullRevision) -> Option<Crc> {
        self.find(revision).map(|(block, row)| self.blocks[block].rows[row].1)
    }

    /// Adds a row that is later than all others.
    pub fn push(&mut self, revision: FullRevision, crc: Crc) {
        match self.blocks.last_mut().filter(|last| last.rows.len() < BLOCK_ROWS) {
            Some(last) => {
                last.rows.push((revision, crc));
                last.joined = None;
            }
            None => self.blocks.push(Block {
                start: revision,
                rows: vec![(revision, crc)],
                joined: None,
            }),
        }
    }

    /// Removes a row, if it is there.
    pub fn remove(&mut self, revision: FullRevision) {
        if let Some((block, row)) = self.find(revision) {
            self.blocks[block].rows.remove(row);
            self.blocks[block].joined = None;
        }
    }

    /// Returns the CRC of all rows. It also merges neighbouring blocks that fit into one.
    pub fn crc(&mut self) -> Crc {
        self.blocks.dedup_by(|block, earlier| {
            let fits = earlier.rows.len() + block.rows.len() <= BLOCK_ROWS;
            if fits {
                earlier.rows.append(&mut block.rows);
                earlier.joined = None;
            }
            fits
        });
        let of_block = |Block { rows, joined, .. }: &mut Block| {
            *joined.get_or_insert_with(|| {
                rows.shrink_to_fit();
                rows.iter().map(|&(_, crc)| crc).fold(Crc::EMPTY, Crc::followed_by)
            })
        };
        self.blocks.iter_mut().map(of_block).fold(Crc::EMPTY, Crc::followed_by)
    }

    fn find(&self, revision: FullRevision) -> Option<(usize, usize)> {
        let block = self.blocks.partition_point(|block| block.start <= revision).checked_sub(1)?;
        let row = self.blocks[block].rows.binary_search_by_key(&revision, |&(at, _)| at).ok()?;
        Some((block, row))
    }
}
