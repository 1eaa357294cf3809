//! The Activity RPC's summary of a member: its largest prefixes and leases, its slowest watchers
//! and its workers. It reads no user's value.

use std::cmp::Reverse;
use std::ops::ControlFlow::Continue;
use std::sync::atomic::Ordering::Relaxed;

use chainfire_proto::v1::{
    ActivityResponse, LeaseSummary, PrefixSpace, SlowWatcher, WorkerSummary,
};

use crate::gossip::{Presence, recorded_workers};
use crate::store;
use crate::store::{KeyRange, Prefix, View};
use crate::watch::Hub;

/// The most rows that each list of the response has.
const MAX_ROWS: usize = 12;
/// The most index seeks that are spent on finding a prefix's children. Keys beyond them count
/// towards the prefix itself.
const MAX_SEEKS: usize = 256;
const MAX_LEVELS: usize = 4;

pub fn survey(view: &View, hub: &Hub) -> store::Result<ActivityResponse> {
    let mut leases = Vec::new();
    view.leases.for_each(|id, lease| {
        let mut keys = 0;
        view.leases.scan_keys(id, |_| {
            keys += 1;
            Continue(())
        });
        leases.push(LeaseSummary { id: id.0, ttl_seconds: lease.ttl_seconds, keys });
    });
    let slow_watchers = hub.slow_watchers().into_iter().map(|watcher| SlowWatcher {
        client: watcher.client,
        key: watcher.key,
        range_end: watcher.range_end,
        revisions_behind: view.revision.0 + 1 - watcher.next_revision.0,
    });
    let slow_watchers = slow_watchers.filter(|watcher| watcher.revisions_behind > 0).collect();
    let workers = Vec::from_iter(recorded_workers(view)?.into_values().map(|(_, record)| record));
    let worker_count = workers.len() as u64;
    let workers =
        top(workers, |worker| worker.state != Presence::Alive).into_iter().map(|worker| {
            let state = format!("{:?}", worker.state).to_lowercase();
            WorkerSummary { name: worker.name, address: worker.address, state }
        });
    Ok(ActivityResponse {
        prefixes: top(space(view), |prefix| prefix.bytes),
        watcher_count: hub.stats.watchers.load(Relaxed).unsigned_abs(),
        slow_watchers: top(slow_watchers, |watcher: &SlowWatcher| watcher.revisions_behind),
        lease_count: leases.len() as u64,
        leases: top(leases, |lease| lease.keys),
        worker_count,
        workers: workers.collect(),
        ..Default::default()
    })
}

/// Keeps the largest rows, in descending order of `size`.
fn top<T, K: Ord>(mut rows: Vec<T>, size: impl Fn(&T) -> K) -> Vec<T> {
    rows.sort_by_key(|row| Reverse(size(row)));
    rows.truncate(MAX_ROWS);
    rows
}

/// Groups the keys by prefixes that end in a slash. A prefix that holds over a quarter of all bytes
/// is split further.
fn space(view: &View) -> Vec<PrefixSpace> {
    let measure = |prefix: &Prefix| {
        let stats = view.stats(prefix.range());
        PrefixSpace { prefix: prefix.start.clone(), keys: stats.live, bytes: stats.bytes }
    };
    let everything = measure(&Prefix::new(""));
    let (large, mut pending, mut rows) = (everything.bytes / 4, vec![(everything, 0)], Vec::new());
    while let Some((mut row, level)) = pending.pop() {
        let is_split = level < MAX_LEVELS && row.bytes > large;
        let children = is_split.then(|| children(view, &Prefix::new(row.prefix.clone())));
        // A prefix with very many children is more informative unsplit.
        for child in
            children.filter(|all| level == 0 || all.len() < MAX_SEEKS).into_iter().flatten()
        {
            let child = measure(&child);
            (row.keys, row.bytes) = (row.keys - child.keys, row.bytes - child.bytes);
            pending.push((child, level + 1));
        }
        rows.extend((row.keys > 0).then_some(row));
    }
    rows
}

/// The prefixes that extend `parent` up to the next slash.
fn children(view: &View, parent: &Prefix) -> Vec<Prefix> {
    let (mut children, mut from) = (Vec::new(), parent.start.clone());
    for _ in 0..MAX_SEEKS {
        let Some(key) = view.first_key(KeyRange::new(&from, &parent.end)) else { break };
        match key[parent.len()..].iter().position(|&byte| byte == b'/') {
            Some(slash) => {
                let child = Prefix::new(key[..=parent.len() + slash].to_vec());
                from = child.end.clone();
                children.push(child);
            }
            None => from = [&key[..], &[0]].concat().into(),
        }
    }
    children
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::testing::{TestStore, delete, put};

    #[test]
    fn space_is_split_where_most_of_it_is() {
        let mut store = TestStore::new();
        let large = "v".repeat(100);
        for (key, value) in [
            ("/r/pods/a", &*large),
            ("/r/pods/b", &large),
            ("/r/x", ""),
            ("s/t/u", "1"),
            ("k", "22"),
            ("gone/1", ""),
        ] {
            store.apply(put(key, value)).unwrap();
        }
        store.apply(delete("gone/1", "")).unwrap();
        let rows = top(space(store.view()), |row| row.bytes);
        let rows = Vec::from_iter(rows.iter().map(|row| (&row.prefix[..], row.keys, row.bytes)));
        assert_eq!(rows, [(&b"/r/pods/"[..], 2, 218), (b"s/", 1, 6), (b"/r/", 1, 4), (b"", 1, 3)]);
    }
}
