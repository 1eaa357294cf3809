//! Every retained version of every key, in memory, without the values.
//!
//! A tree in key order holds each key's newest version, and a list in revision order holds the
//! changes since the last compaction. Each change also holds the version that it superseded. A
//! write therefore changes one path of the tree and appends to the list, and pruning removes from
//! the front of the list.

mod changes;
#[cfg(test)]
mod tests;
mod trie;
mod version;

use std::cell::OnceCell;
use std::ops::ControlFlow::{self, Break, Continue};

pub use self::changes::ChangeRef;
use self::changes::{ChainedVersion, ChangeSeq, Changes};
pub use self::version::Version;
use super::revision::Revision;
use crate::store::key_range::KeyRange;
use crate::store::tree::{Summary, Tree, Visitor};

/// The initial step limit for finding a range's changes by following its keys' version chains.
const FIRST_ATTEMPT_STEPS: usize = 128;
/// Scanning about this many changes takes as long as one such step.
const SCANNED_PER_STEP: usize = 4;

/// The totals of the newest versions in a range or a subtree. They are valid for every revision
/// from `last_change` on.
#[derive(Clone, Default)]
pub struct RangeStats {
    /// The number of keys that exist.
    pub live: u64,
    /// The size of the live keys and their values.
    pub bytes: u64,
    last_change: Revision,
    /// The last revision that created or deleted a key. The same keys exist at every later one.
    last_create_or_delete: Revision,
}

impl Summary<ChainedVersion> for RangeStats {
    fn add_entry(&mut self, key_length: usize, ChainedVersion { version, .. }: &ChainedVersion) {
        let live = u64::from(version.is_live());
        self.add(&Self {
            live,
            bytes: live * (key_length as u64 + u64::from(version.value_length)),
            last_change: version.mod_revision,
            last_create_or_delete: if live > 0 {
                version.create_revision
            } else {
                version.mod_revision
            },
        });
    }

    fn add(&mut self, other: &Self) {
        self.live += other.live;
        self.bytes += other.bytes;
        self.last_change = self.last_change.max(other.last_change);
        self.last_create_or_delete = self.last_create_or_delete.max(other.last_create_or_delete);
    }

    /// A key's revisions only rise, so the maxima need no correction for its old version.
    fn replace(&mut self, before: &Self, after: &Self) -> bool {
        self.add(after);
        self.live -= before.live;
        self.bytes -= before.bytes;
        true
    }
}

/// The lowest revisions that a walk looks for. It skips subtrees that hold only lower ones.
#[derive(Clone, Copy, Default)]
pub struct MinRevisions {
    pub modified: Revision,
    pub created: Revision,
}

/// The versions of all keys. A clone takes constant time and never changes.
///
/// Changes must be added in revision order. A read at a revision before the last horizon given to
/// [`Self::prune`] may miss versions, so the caller must refuse it.
#[derive(Clone, Default)]
pub struct Index {
    /// The newest version of each key, which may be its deletion.
    newest: Tree<ChainedVersion, RangeStats>,
    changes: Changes,
    /// For the changes before this position, the superseded versions from earlier revisions have
    /// been dropped.
    pruned_to: ChangeSeq,
}

impl Index {
    /// Adds the next change, and returns the version that it supersedes.
    pub fn add_change(&mut self, key: &[u8], version: Version) -> Option<Version> {
        let superseded = self.newest.update(key, |newest| self.changes.link(version, newest));
        self.changes.push(key, self.newest.shared_key(key), version, superseded);
        superseded.map(|link| link.version)
    }

    /// Adds a change that was loaded from the backend. If a compaction has passed it and it leaves
    /// nothing to prune, it does not enter the change list.
    pub fn restore(&mut self, key: &[u8], version: Version, compact_revision: Revision) {
        if version.mod_revision < compact_revision
            && version.is_live()
            && self.newest.get(key).is_none()
        {
            self.newest.insert(key, ChainedVersion::compacted(version));
        } else {
            self.add_change(key, version);
        }
    }

    /// Returns the key's version at `revision`, if the key existed then.
    pub fn get(&self, key: &[u8], revision: Revision) -> Option<Version> {
        self.at(revision).version(self.newest.get(key)?)
    }

    /// Visits in order the keys of `range` that existed at `revision`.
    pub fn for_each(
        &self,
        range: KeyRange,
        revision: Revision,
        visit: impl FnMut(&[u8], Version) -> ControlFlow<()>,
    ) {
        self.for_each_above(range, revision, MinRevisions::default(), visit);
    }

    /// Like [`Self::for_each`], but it may leave out versions that are below `minimum`.
    pub fn for_each_above(
        &self,
        range: KeyRange,
        revision: Revision,
        minimum: MinRevisions,
        mut visit: impl FnMut(&[u8], Version) -> ControlFlow<()>,
    ) {
        let may_hold_any = |stats: &RangeStats| {
            (stats.live > 0 || stats.last_change > revision)
                && stats.last_change >= minimum.modified
                && stats.last_create_or_delete >= minimum.created
        };
        let past = self.at(revision);
        let entry = |key: &[u8], newest: &ChainedVersion| {
            past.version(newest).map_or(Continue(()), |version| visit(key, version))
        };
        self.newest.walk(range.key, range.upper(), &mut (may_hold_any, entry));
    }

    /// Counts the keys of `range` at `revision`. It takes logarithmic time for each key of the
    /// range that has been created or deleted since.
    pub fn count(&self, range: KeyRange, revision: Revision) -> u64 {
        struct Counter<'a>(VersionFinder<'a>, u64);

        impl Visitor<ChainedVersion, RangeStats> for Counter<'_> {
            fn subtree(&mut self, below: &RangeStats) -> bool {
                let has_other_keys = below.last_create_or_delete > self.0.revision;
                self.1 += if has_other_keys { 0 } else { below.live };
                has_other_keys
            }

            fn entry(&mut self, _: &[u8], newest: &ChainedVersion) -> ControlFlow<()> {
                self.1 += u64::from(self.0.exists(newest));
                Continue(())
            }
        }

        let mut counter = Counter(self.at(revision), 0);
        self.newest.walk(range.key, range.upper(), &mut counter);
        counter.1
    }

    /// Returns the totals of the newest versions in `range`, in logarithmic time.
    pub fn stats(&self, range: KeyRange) -> RangeStats {
        let (mut subtrees, mut entries) = (RangeStats::default(), RangeStats::default());
        let subtree = |below: &RangeStats| {
            subtrees.add(below);
            false
        };
        let entry = |key: &[u8], newest: &ChainedVersion| {
            entries.add_entry(key.len(), newest);
            Continue(())
        };
        self.newest.walk(range.key, range.upper(), &mut (subtree, entry));
        subtrees.add(&entries);
        subtrees
    }

    /// Returns the revision of the last retained change within `range`, or 0 if there is none.
    pub fn last_change(&self, range: KeyRange) -> Revision {
        self.stats(range).last_change
    }

    /// Whether more than `limit` changes have been made after `revision`.
    pub fn has_more_changes_than(&self, limit: u64, revision: Revision) -> bool {
        let position = self.changes.end().saturating_sub(limit + 1);
        self.changes.get(position).is_some_and(|change| change.version.mod_revision > revision)
    }

    /// Returns all changes after `revision`, in order.
    pub fn changes_after(&self, revision: Revision) -> impl Iterator<Item = ChangeRef<'_>> {
        self.changes.iter_from(self.changes.position_after(revision))
    }

    /// Visits, in order, the changes to `range` after `revision`.
    ///
    /// Scanning all changes suits a range that has most of them, and following the version chains
    /// of its keys suits a range that has few. The two methods alternate, with twice the steps each
    /// time, so the work is within a constant factor of the better method's.
    pub fn for_each_change<'a>(
        &'a self,
        range: KeyRange,
        revision: Revision,
        mut visit: impl FnMut(ChangeRef<'a>) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let (mut from, mut steps) = (self.changes.position_after(revision), FIRST_ATTEMPT_STEPS);
        while let Some(first) = self.changes.get(from) {
            if let Some(positions) = self.positions_by_key(range, first, steps) {
                return positions
                    .into_iter()
                    .flat_map(|at| self.changes.get(at))
                    .try_for_each(visit);
            }
            let scanned = self.changes.iter_from(from).take(steps * SCANNED_PER_STEP);
            scanned.filter(|change| range.contains(change.key)).try_for_each(&mut visit)?;
            from += (steps * SCANNED_PER_STEP) as u64;
            steps *= 2;
        }
        Continue(())
    }

    /// Returns the key's version before the whole revision of `change`, if the key existed then.
    pub fn before(&self, change: ChangeRef) -> Option<Version> {
        self.at(change.version.mod_revision - 1).version(change.superseded?)
    }

    /// Drops versions that no read or watch at `compact_revision` or later can see, looking at up
    /// to `limit` changes. Returns whether all such versions are gone.
    ///
    /// A version is dropped when the change that superseded it is reached, so the work is
    /// proportional to the changes since the last compaction, not to the size of the store.
    pub fn prune(
        &mut self,
        compact_revision: Revision,
        limit: usize,
        mut dropped: impl FnMut(&[u8], Version),
    ) -> bool {
        for _ in 0..limit {
            // The changes at the horizon itself stay for watchers, until the next compaction.
            let oldest = self.changes.get(self.changes.start());
            let passed = oldest.filter(|change| change.version.mod_revision < compact_revision);
            let next = || self.changes.get(self.pruned_to.max(self.changes.start()));
            let Some(ChangeRef { position, key, version, superseded }) = passed
                .or_else(next)
                .filter(|change| change.version.mod_revision <= compact_revision)
            else {
                return true;
            };
            // A superseded tombstone is not dropped here, but below, when its own change is
            // reached.
            if let Some(old) = superseded.map(|link| link.version).filter(Version::is_live) {
                let is_due = match old.mod_revision == version.mod_revision {
                    true => passed.is_some(),
                    false => position >= self.pruned_to,
                };
                if is_due {
                    dropped(key, old);
                }
            }
            self.pruned_to = self.pruned_to.max(position + 1);
            if passed.is_none() {
                continue;
            }
            if !version.is_live() {
                dropped(key, *version);
                if self.newest.get(key).is_some_and(|newest| newest.position == position) {
                    self.newest.remove(key);
                }
            }
            self.changes.pop();
        }
        false
    }

    /// Returns, in order, the positions of the changes to `range` from `first` on. Returns `None`
    /// if finding them through their keys takes more than `steps`.
    fn positions_by_key(
        &self,
        range: KeyRange,
        first: ChangeRef,
        steps: usize,
    ) -> Option<Vec<ChangeSeq>> {
        let (mut positions, mut keys, mut is_complete) = (Vec::new(), 0, true);
        let has_changed = |stats: &RangeStats| stats.last_change >= first.version.mod_revision;
        let entry = |_: &[u8], newest: &ChainedVersion| {
            let earlier = |&at: &ChangeSeq| self.changes.superseded(at).map(|link| link.position);
            let chain = std::iter::successors(Some(newest.position), |at| {
                (*at > first.position).then(|| earlier(at))?
            });
            positions.extend(chain.take_while(|&at| at >= first.position).take(steps));
            keys += 1;
            is_complete = positions.len() + keys / SCANNED_PER_STEP < steps;
            if is_complete { Continue(()) } else { Break(()) }
        };
        self.newest.walk(range.key, range.upper(), &mut (has_changed, entry));
        is_complete.then(|| {
            positions.sort_unstable();
            positions
        })
    }

    fn at(&self, revision: Revision) -> VersionFinder<'_> {
        VersionFinder { changes: &self.changes, revision, first_later: OnceCell::new() }
    }
}

/// Finds the versions of keys at one revision, by following their version chains back.
struct VersionFinder<'a> {
    changes: &'a Changes,
    revision: Revision,
    /// The position of the first change after the revision. It is looked up only for a long chain.
    first_later: OnceCell<ChangeSeq>,
}

impl VersionFinder<'_> {
    /// Returns the key's version at the revision, if the key existed then.
    fn version(&self, newest: &ChainedVersion) -> Option<Version> {
        let first_later = || self.changes.position_after(self.revision);
        let mut link = newest;
        while link.version.mod_revision > self.revision {
            let can_skip = link.skip() < link.position
                && link.skip() >= *self.first_later.get_or_init(first_later);
            link = self.changes.superseded(if can_skip { link.skip() } else { link.position })?;
        }
        link.version.is_live().then_some(link.version)
    }

    fn exists(&self, newest: &ChainedVersion) -> bool {
        let has_existed_since =
            newest.version.is_live() && newest.version.create_revision <= self.revision;
        has_existed_since || self.version(newest).is_some()
    }
}
