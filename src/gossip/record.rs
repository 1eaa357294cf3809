//! The record of each worker that the cluster stores as a key.

use std::collections::BTreeMap;
use std::ops::ControlFlow::Continue;

use serde::{Deserialize, Serialize};

use super::{Presence, Worker};
use crate::store;
use crate::store::{Prefix, ReadMode, View};

/// The prefix of the workers' keys. A worker's id follows it.
pub const WORKERS_PREFIX: &str = "/_chainfire/workers/";

/// The value of a worker's key, in JSON.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WorkerRecord {
    pub state: Presence,
    pub name: String,
    pub address: String,
    pub labels: BTreeMap<String, String>,
}

impl From<&Worker> for WorkerRecord {
    fn from(Worker { meta, presence }: &Worker) -> Self {
        let labels = meta.labels.iter().filter_map(|label| label.split_once('='));
        let labels = labels.map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
        Self { state: *presence, name: meta.name.clone(), address: meta.address.clone(), labels }
    }
}

/// Returns the stored records by worker id, each with the revision that wrote it. This may block on
/// the disk.
pub fn recorded_workers(view: &View) -> store::Result<BTreeMap<String, (i64, WorkerRecord)>> {
    let mut records = BTreeMap::new();
    // A restored snapshot may have a user's keys under the prefix. Those do not parse, and are
    // skipped.
    let parse = |key: &[u8], value: &[u8]| {
        let id = str::from_utf8(&key[WORKERS_PREFIX.len()..]).ok()?.to_owned();
        Some((id, (view.mod_revision(key)?.0, serde_json::from_slice(value).ok()?)))
    };
    view.scan(Prefix::new(WORKERS_PREFIX).range(), ReadMode::Blocking, |key, value| {
        records.extend(parse(key, &value));
        Continue(())
    })?;
    Ok(records)
}
