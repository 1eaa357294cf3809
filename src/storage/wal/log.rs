//! The log in memory, as it results from a sequence of records.

use std::collections::VecDeque;

use chainfire_proto::internal::{Entry, HardState, LogRecord, Position};

/// The part of the log that Raft needs in order to start. Its entries have consecutive indexes,
/// beginning just after `base`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Log {
    /// The position just before the first entry.
    pub base: Position,
    pub entries: VecDeque<Entry>,
    pub hard_state: HardState,
}

impl Log {
    /// Returns the empty log of a new member whose state is at `base`.
    pub fn at(base: Position) -> Self {
        // raft-rs cannot respond to a vote request in term 0.
        let hard_state = HardState { term: base.term.max(1), vote: 0, commit: base.index };
        Self { base, entries: VecDeque::new(), hard_state }
    }

    pub fn last(&self) -> Position {
        self.entries
            .back()
            .map_or(self.base, |last| Position { index: last.index, term: last.term })
    }

    pub fn term_at(&self, index: u64) -> Option<u64> {
        match index.checked_sub(self.base.index)? {
            0 => Some(self.base.term),
            nth => self.entries.get(nth as usize - 1).map(|entry| entry.term),
        }
    }

    /// Applies the next record. It fails if the record would leave a gap in the indexes.
    pub fn take(&mut self, record: LogRecord) -> Result<(), String> {
        if let Some(restart) = record.restart {
            self.base = restart;
            self.entries.clear();
        }
        for entry in record.entries {
            if entry.index <= self.base.index {
                // This entry overwrites one from before the part of the log that is being read.
                self.base = Position { index: entry.index, term: entry.term };
                self.entries.clear();
            } else if entry.index - 1 <= self.last().index {
                self.entries.truncate((entry.index - 1 - self.base.index) as usize);
                self.entries.push_back(entry);
            } else {
                return Err(format!("entry {} follows entry {}", entry.index, self.last().index));
            }
        }
        self.hard_state = record.hard_state.unwrap_or(self.hard_state);
        Ok(())
    }
}
