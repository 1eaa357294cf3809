//! Comparing the selected keys, then and now.

use std::collections::{BTreeMap, HashMap};

use aws_lc_rs::digest::{SHA256, digest};
use bytes::Bytes;
use chainfire_client::{Client, Error, Keys, Result};
use chainfire_proto::etcdserverpb::RangeRequest;
use chainfire_proto::mvccpb::KeyValue;

use super::selection::Selection;
use crate::archive::Restored;
use crate::progress;
use crate::store::{Prefix, ReadMode};

const PAGE_KEYS: usize = 500;
const PAGE_BYTES: usize = 4 << 20;

/// Where the earlier state is read.
pub enum Past {
    Revision(i64),
    Archived(Box<Restored>),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    Create,
    Change,
    Delete,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Planned,
    Done,
    ChangedMeanwhile,
    LeaseIsGone,
}

/// A change to one key.
pub struct Step {
    pub action: Action,
    pub key: Bytes,
    /// What the key had then. Both are empty for a deletion.
    pub value: Bytes,
    pub lease: i64,
    /// The revision at which the key last changed, or 0 if it does not exist.
    pub expected_revision: i64,
    pub outcome: Outcome,
}

/// A key as it is now. Only a digest of its value is kept.
struct Current {
    digest: Box<[u8]>,
    lease: i64,
    create_revision: i64,
    mod_revision: i64,
}

/// Returns the steps in the order in which to take them. Keys return in the order of their creation,
/// so that an owner precedes its dependents. Deletions follow, the newest key first.
pub async fn make(
    client: &Client,
    selection: &Selection,
    past: &Past,
    only_deleted: bool,
) -> Result<Vec<Step>> {
    let _progress = progress::spinner("Comparing the keys");
    let (mut puts, mut current) = (Vec::new(), BTreeMap::new());
    for prefix in &selection.prefixes {
        scan(
            client,
            prefix,
            0,
            |KeyValue { key, value, lease, create_revision, mod_revision, .. }| {
                if selection.includes(&key) {
                    let digest = digest(&SHA256, &value).as_ref().into();
                    current.insert(
                        key.to_vec(),
                        Current { digest, lease, create_revision, mod_revision },
                    );
                }
            },
        )
        .await?;
        past.scan(client, prefix, |then| {
            let now = current.remove(&then.key[..]);
            let differs = |now: &Current| {
                now.lease != then.lease || *now.digest != *digest(&SHA256, &then.value).as_ref()
            };
            if selection.includes(&then.key)
                && now.as_ref().is_none_or(|now| !only_deleted && differs(now))
            {
                puts.push((
                    then.create_revision,
                    Step::put(&then, now.map(|now| now.mod_revision)),
                ));
            }
        })
        .await?;
    }
    puts.sort_by_key(|(created, _)| *created);
    let mut deletions = Vec::from_iter(current.into_iter().filter(|_| !only_deleted));
    deletions.sort_by_key(|(_, now)| -now.create_revision);
    let deletions =
        deletions.into_iter().map(|(key, now)| Step::delete(key.into(), now.mod_revision));
    let mut steps = Vec::from_iter(puts.into_iter().map(|(_, step)| step).chain(deletions));

    let mut leases = HashMap::from([(0, true)]);
    for step in &mut steps {
        let exists = match leases.get(&step.lease) {
            Some(&exists) => exists,
            None => client.has_lease(step.lease).await?,
        };
        leases.insert(step.lease, exists);
        step.outcome = if exists { Outcome::Planned } else { Outcome::LeaseIsGone };
    }
    Ok(steps)
}

impl Step {
    /// The key and the value are copied, since they would keep their whole page in memory.
    fn put(then: &KeyValue, changed_at: Option<i64>) -> Self {
        Self {
            action: if changed_at.is_some() { Action::Change } else { Action::Create },
            key: Bytes::copy_from_slice(&then.key),
            value: Bytes::copy_from_slice(&then.value),
            lease: then.lease,
            expected_revision: changed_at.unwrap_or(0),
            outcome: Outcome::Planned,
        }
    }

    fn delete(key: Bytes, expected_revision: i64) -> Self {
        let (action, outcome) = (Action::Delete, Outcome::Planned);
        Self { action, key, value: Bytes::new(), lease: 0, expected_revision, outcome }
    }
}

impl Past {
    pub fn revision(&self) -> i64 {
        match self {
            Self::Revision(revision) => *revision,
            Self::Archived(restored) => restored.view.revision.0,
        }
    }

    async fn scan(
        &self,
        client: &Client,
        prefix: &[u8],
        mut visit: impl FnMut(KeyValue),
    ) -> Result<()> {
        let Self::Archived(restored) = self else {
            return scan(client, prefix, self.revision(), visit).await;
        };
        let Prefix { start: key, end: range_end } = Prefix::new(prefix.to_vec());
        let mut request = RangeRequest { key, range_end, ..Default::default() };
        loop {
            let page = restored.view.page(&request, PAGE_BYTES, ReadMode::Blocking);
            let page = page.map_err(|error| Error::Setup(error.to_string()))?;
            let next =
                page.kvs.last().filter(|_| page.more).map(|last| [&last.key[..], &[0]].concat());
            page.kvs.into_iter().for_each(&mut visit);
            let Some(next) = next else { return Ok(()) };
            request.key = next.into();
        }
    }
}

/// Visits the cluster's keys under a prefix at a revision. 0 means the latest.
async fn scan(
    client: &Client,
    prefix: &[u8],
    revision: i64,
    mut visit: impl FnMut(KeyValue),
) -> Result<()> {
    let mut pages = client.scan(Keys::prefix(prefix), PAGE_KEYS).at_revision(revision);
    while let Some(page) = pages.next_page().await? {
        for chainfire_client::KeyValue {
            key,
            value,
            create_revision,
            mod_revision,
            version,
            lease,
            ..
        } in page
        {
            visit(KeyValue { key, value, create_revision, mod_revision, version, lease });
        }
    }
    Ok(())
}

impl Action {
    pub fn name(self) -> &'static str {
        match self {
            Self::Create => "create",
            Self::Change => "change",
            Self::Delete => "delete",
        }
    }
}

impl Outcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Planned => "planned",
            Self::Done => "done",
            Self::ChangedMeanwhile => "changed meanwhile",
            Self::LeaseIsGone => "its lease is gone",
        }
    }
}
