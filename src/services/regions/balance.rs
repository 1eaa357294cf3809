//! Hints that even out the leaders among the stores.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use chainfire_proto::v1::Region;

use super::liveness::is_up;
use super::routes::leaders;
use crate::services::{Keyspace, Result};

/// A hint counts as followed for this long, so that a store is not told to shed too much at once.
const PATIENCE: Duration = Duration::from_secs(30);
const OPEN_HINTS: usize = 256;

/// Only in the leader's memory: losing it costs at most a few needless transfers.
#[derive(Default)]
pub struct Balancer {
    /// By region.
    open: BTreeMap<u64, Hint>,
}

struct Hint {
    from: u64,
    to: u64,
    given: Instant,
}

impl Balancer {
    /// The store that should take over from the leader of a region that has just reported, or 0.
    pub fn hint(&mut self, keys: &Keyspace, region: &Region, now: Instant) -> Result<u64> {
        self.open.retain(|_, hint| now - hint.given < PATIENCE);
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
            // A difference of one would only change sides.
            Some((load, to))
                if self.open.len() < OPEN_HINTS && load + 1 < self.load(keys, region.leader)? =>
            {
                self.open.insert(region.id, Hint { from: region.leader, to, given: now });
                Ok(to)
            }
            _ => Ok(0),
        }
    }

    /// What a store will lead once the open hints are followed.
    fn load(&self, keys: &Keyspace, store: u64) -> Result<u64> {
        let change = |hint: &Hint| i64::from(hint.to == store) - i64::from(hint.from == store);
        Ok(leaders(keys, store)?.saturating_add_signed(self.open.values().map(change).sum()))
    }
}
