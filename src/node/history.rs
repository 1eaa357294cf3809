//! Merges the logs of several members into the cluster's one sequence of committed entries.

use std::collections::BTreeMap;

use chainfire_proto::internal::Entry;

use crate::storage::wal::Log;
use crate::store::mixed::unwrap;

#[derive(Default)]
pub struct History {
    cluster_id: Option<u64>,
    committed: BTreeMap<u64, Entry>,
    last_committed: u64,
}

impl History {
    /// Adds one member's logs. It fails if they contradict the logs that were added before.
    pub fn add(&mut self, cluster_id: u64, logs: Vec<Log>) -> Result<(), String> {
        if *self.cluster_id.get_or_insert(cluster_id) != cluster_id {
            return Err(format!("belongs to another cluster, {cluster_id:x}"));
        }
        for Log { entries, hard_state, .. } in logs {
            self.last_committed = self.last_committed.max(hard_state.commit);
            for entry in entries.into_iter().take_while(|entry| entry.index <= hard_state.commit) {
                if !is_same(
                    self.committed.entry(entry.index).or_insert_with(|| entry.clone()),
                    &entry,
                ) {
                    return Err(format!(
                        "differs from another member at committed entry {}",
                        entry.index
                    ));
                }
            }
        }
        Ok(())
    }

    /// Returns the committed entries, from the oldest that any member has kept. It fails if there
    /// is a gap after that entry, unless gaps are allowed.
    pub fn into_entries(self, allow_gaps: bool) -> Result<Vec<Entry>, String> {
        let held = self.committed.keys().copied();
        let next = held.clone().skip(1).chain([self.last_committed + 1]);
        match held.zip(next).find(|(index, next)| !allow_gaps && index + 1 != *next) {
            Some((index, next)) => Err(format!(
                "the logs have a gap: none holds entries {} to {}",
                index + 1,
                next - 1
            )),
            None => Ok(self.committed.into_values().collect()),
        }
    }
}

/// Each member adds its own settings and time when it wraps an entry of etcd's.
fn is_same(one: &Entry, other: &Entry) -> bool {
    one == other || unwrap(one).is_some_and(|one| Some(one) == unwrap(other))
}

#[cfg(test)]
mod tests {
    use std::ops::RangeInclusive;

    use super::*;

    fn log(indexes: RangeInclusive<u64>, term: u64, commit: u64) -> Log {
        let mut log = Log::default();
        log.entries.extend(indexes.map(|index| Entry { index, term, ..Default::default() }));
        log.hard_state.commit = commit;
        log
    }

    fn merge<const N: usize>(logs: [Log; N]) -> Result<Vec<u64>, String> {
        let mut history = History::default();
        logs.into_iter().try_for_each(|log| history.add(1, vec![log]))?;
        Ok(history.into_entries(false)?.iter().map(|entry| entry.index).collect())
    }

    #[test]
    fn logs_fill_each_others_gaps_and_uncommitted_tails_are_left_out() {
        assert_eq!(
            merge([log(2..=5, 1, 3), log(6..=9, 2, 6), log(4..=5, 2, 5)]),
            Ok(vec![2, 3, 4, 5, 6])
        );
    }

    #[test]
    fn a_gap_or_a_conflict_is_an_error() {
        let fault = |logs| merge(logs).unwrap_err();
        assert!(fault([log(2..=5, 1, 3), log(6..=9, 1, 9)]).ends_with("entries 4 to 5"));
        assert!(fault([log(2..=5, 1, 5), log(2..=2, 1, 7)]).ends_with("entries 6 to 7"));
        assert!(fault([log(2..=5, 1, 5), log(4..=5, 2, 5)]).ends_with("committed entry 4"));
    }

    #[test]
    fn gaps_can_be_allowed() {
        let mut history = History::default();
        history.add(1, vec![log(2..=5, 1, 3), log(6..=6, 1, 9)]).unwrap();
        let entries = history.into_entries(true).unwrap();
        assert_eq!(Vec::from_iter(entries.iter().map(|entry| entry.index)), [2, 3, 6]);
    }
}
