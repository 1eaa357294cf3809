//! A reader's rows, as an engine's snapshot together with the rows that differ from it.
//!
//! An overlay always shows the same rows, although its snapshot may be replaced by a later one.
//! [`OpenReaders`](super::open_readers::OpenReaders) replaces it, after saving each row that
//! differs.

use std::collections::BTreeMap;
use std::io;
use std::ops::Bound;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{RwLock, RwLockUpgradableReadGuard};

use super::batch::Key;
use super::spill::SavedRow;
use super::{Snapshot, Table, Visitor};

pub struct Overlay(RwLock<State>);

struct State {
    base: Arc<dyn Snapshot>,
    tables: [Differences; Table::ALL.len()],
}

#[derive(Default)]
struct Differences {
    /// The saved rows. `None` hides a row of the snapshot that the reader must not see.
    rows: BTreeMap<Key, Option<SavedRow>>,
    /// The key from which on the reader has no rows. With it, appended rows need no entry in
    /// `rows`.
    end: Option<Key>,
}

impl Differences {
    fn is_past_end(&self, key: &[u8]) -> bool {
        self.end.as_ref().is_some_and(|end| key >= &end[..])
    }
}

impl Overlay {
    pub fn new(base: Arc<dyn Snapshot>) -> Self {
        Self(RwLock::new(State { base, tables: Default::default() }))
    }

    /// Whether reading this key still goes to the snapshot.
    pub fn depends_on(&self, table: Table, key: &[u8]) -> bool {
        let differences = &self.0.read().tables[table as usize];
        !differences.is_past_end(key) && !differences.rows.contains_key(key)
    }

    /// Saves the snapshot's row for `key`, or its absence, so that a later snapshot may differ
    /// there.
    pub fn preserve(&self, table: Table, key: &Key, row: Option<SavedRow>) -> io::Result<()> {
        let has_more = row.is_some() || self.may_have_rows_after(table, key)?;
        let differences = &mut self.0.write().tables[table as usize];
        if has_more {
            differences.rows.insert(key.clone(), row);
        } else {
            differences.end = Some(key.clone());
        }
        Ok(())
    }

    /// Whether the reader may have a row after `key`. This takes one seek, however many hidden rows
    /// follow.
    fn may_have_rows_after(&self, table: Table, key: &[u8]) -> io::Result<bool> {
        let (state, after) = (self.0.read(), Bound::Excluded(key));
        let differences = &state.tables[table as usize];
        let mut found =
            differences.rows.range::<[u8], _>((after, Bound::Unbounded)).next().is_some();
        state.base.scan(table, after, &mut |key, _| {
            found |= !differences.is_past_end(key);
            Break(())
        })?;
        Ok(found)
    }

    /// Replaces the snapshot. Every key in which `base` differs from the current snapshot must have
    /// been preserved.
    pub fn rebase(&self, base: Arc<dyn Snapshot>) {
        let _dropped_unlocked = std::mem::replace(&mut self.0.write().base, base);
    }

    /// Drops the entry that hides a row once the snapshot no longer has that row, so that such
    /// entries do not accumulate.
    pub fn forget_if_absent(&self, table: Table, key: &[u8]) -> io::Result<()> {
        let state = self.0.upgradable_read();
        if matches!(state.tables[table as usize].rows.get(key), Some(None))
            && state.base.get(table, key)?.is_none()
        {
            RwLockUpgradableReadGuard::upgrade(state).tables[table as usize].rows.remove(key);
        }
        Ok(())
    }

    /// Returns the number of keys that have an entry.
    #[cfg(test)]
    pub fn differences(&self) -> usize {
        self.0.read().tables.iter().map(|table| table.rows.len()).sum()
    }
}

impl Snapshot for Overlay {
    fn get(&self, table: Table, key: &[u8]) -> io::Result<Option<Bytes>> {
        let state = self.0.read();
        let differences = &state.tables[table as usize];
        match differences.rows.get(key) {
            Some(row) => row.as_ref().map(SavedRow::read).transpose(),
            None if differences.is_past_end(key) => Ok(None),
            None => state.base.get(table, key),
        }
    }

    /// The backend's next commit may wait for this scan, so `visit` must be quick.
    fn scan(&self, table: Table, from: Bound<&[u8]>, visit: &mut Visitor) -> io::Result<()> {
        let state = self.0.read();
        let differences = &state.tables[table as usize];
        let mut saved = differences.rows.range::<[u8], _>((from, Bound::Unbounded)).peekable();
        // This closure visits the saved rows up to the snapshot's next row, and then that row
        // unless a saved row replaces it.
        let mut advance_to = |next: Option<(&[u8], &[u8])>| -> io::Result<ControlFlow<()>> {
            let next = next.filter(|(key, _)| !differences.is_past_end(key));
            while let Some((key, row)) =
                saved.next_if(|(key, _)| next.is_none_or(|next| key[..] <= *next.0))
            {
                let flow = match row {
                    Some(row) => visit(key, &row.read()?),
                    None => Continue(()),
                };
                if flow.is_break() || next.is_some_and(|next| key[..] == *next.0) {
                    return Ok(flow);
                }
            }
            Ok(next.map_or(Break(()), |(key, value)| visit(key, value)))
        };
        let mut outcome = Ok(Continue(()));
        state.base.scan(table, from, &mut |key, value| {
            outcome = advance_to(Some((key, value)));
            *outcome.as_ref().unwrap_or(&Break(()))
        })?;
        if outcome?.is_continue() {
            let _ = advance_to(None)?;
        }
        Ok(())
    }
}
