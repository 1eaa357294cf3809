//! Hints for leadership transfers, which even out the region leaders among the stores.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use chainfire_proto::v1::Region;

use super::liveness::is_up;
use super::routes::leaders;
use crate::services::{Keyspace, Result};

/// A hint is assumed to be followed for this long, so that a store is not told to give up too many
/// regions at once.
const HINT_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_OPEN_HINTS: usize = 256;

/// The hints that are open. They are only in the leader's memory, since losing them costs at most a
/// few needless transfers.
#[derive(Default)]
pub struct Balancer {
    /// The open hint of each region.
    open: BTreeMap<u64, Hint>,
}

struct Hint {
    from: u64,
    to: u64,
    given: Instant,
}

impl Balancer {
    /// Returns the store that should become the leader of a region that has just reported, or 0.
    pub fn hint(&mut self, keys: &Keyspace, region: &Region, now: Instant) -> Result<u64> {
        self.open.retain(|_, hint| now - hint.given < HINT_TIMEOUT);
        let mut candidates = Vec::from_iter(region.stores.iter().copied());
        candidates.retain(|&store| store != region.leader && is_up(keys, store));
        match self.open.get(&region.id) {
            Some(hint) if hint.from == region.leader && candidates.contains(&hint.to) => {
                return Ok(hint.to);
            }
            _ => self.open.remove(&region.id),
        };
        let loads = candidates.into_iter().map(|store| Ok((self.load(keys, store)?, store)));
        match loads.collect::<Result<Vec<_>>>()?.into_iter().min() {
            // With a difference of one, a transfer would only swap the two stores' loads.
            Some((load, to))
                if self.open.len() < MAX_OPEN_HINTS
                    && load + 1 < self.load(keys, region.leader)? =>
            {
                self.open.insert(region.id, Hint { from: region.leader, to, given: now });
                Ok(to)
            }
            _ => Ok(0),
        }
    }

    /// Returns how many regions a store will lead once the open hints are followed.
    fn load(&self, keys: &Keyspace, store: u64) -> Result<u64> {
        let change = |hint: &Hint| i64::from(hint.to == store) - i64::from(hint.from == store);
        Ok(leaders(keys, store)?.saturating_add_signed(self.open.values().map(change).sum()))
    }
}
