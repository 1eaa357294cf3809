//! Between the backend's rows and a view.

use std::ops::ControlFlow::Continue;
use std::sync::Arc;

use bytes::Bytes;
use chainfire_proto::internal::{KeyRow, Position, StateRow};
use prost::Message;

use super::auth::Auth;
use super::lease::table::{LEASE_BYTES, LeaseTable};
use super::mvcc::index::{FullRevision, Index, Version};
use super::mvcc::values::Values;
use super::{FlushedState, KeyRange, Members, View};
use crate::storage::Result;
use crate::storage::backend::{Batch, Reader, Table};

const STATE_KEY: &[u8] = b"state";
/// What an empty store counts as. It cannot be nothing: etcdctl divides by a store's size.
pub const STORE_BYTES: u64 = 4096;

/// The content of a new member's backend: no keys, at revision 1.
pub fn first_batch(members: &Members, applied: Position) -> Batch {
    let row = StateRow {
        applied: Some(applied),
        revision: 1,
        compact_revision: -1,
        retained_bytes: STORE_BYTES,
        membership: Some(members.membership().clone()),
        ..Default::default()
    };
    let mut batch = Batch::formatted();
    store_state(&mut batch, &row);
    batch
}

/// The last entry whose effects a backend holds.
pub fn applied(reader: &Reader) -> Result<Position> {
    Ok(load_state(reader)?.applied.unwrap_or_default())
}

impl View {
    /// Rebuilds everything derived, for a start and for a snapshot alike. It reads no values.
    pub(super) fn load(reader: Reader, cache_bytes: u64) -> Result<Self> {
        let state = load_state(&reader)?;
        let (mut index, mut leases, mut retained_bytes) =
            (Index::default(), LeaseTable::default(), STORE_BYTES);
        reader.for_each(Table::Leases, |id, row| {
            let id = id.try_into().map_err(|_| reader.damaged("a lease has a malformed id"))?;
            leases.insert(i64::from_be_bytes(id), decode(&reader, row)?);
            retained_bytes += LEASE_BYTES;
            Ok(())
        })?;
        for_each_version(&reader, &mut |key, version| {
            retained_bytes += version.retained_bytes(&key);
            index.restore(&key, version, state.compact_revision);
        })?;
        // Checksums vouch for the rows that are there; this notices those that are not.
        if retained_bytes != state.retained_bytes {
            let expected = state.retained_bytes;
            return Err(reader.damaged(format!("it holds {retained_bytes} bytes of {expected}")));
        }
        if index.last_change(KeyRange::ALL) > state.revision {
            return Err(
                reader.damaged(format!("it has changes past its revision, {}", state.revision))
            );
        }
        index.for_each(KeyRange::ALL, state.revision, |key, version| {
            leases.reattach(key, 0, version.lease);
            Continue(())
        });

        let (applied, revision) = (state.applied.unwrap_or_default(), state.revision);
        let members = Arc::new(Members::from(state.membership.unwrap_or_default()));
        Ok(Self {
            applied,
            revision,
            compact_revision: state.compact_revision,
            pruned_revision: -1,
            retained_bytes,
            leases,
            auth: Arc::new(Auth::load(&reader, state.auth.unwrap_or_default())?),
            members: members.clone(),
            alarms: Arc::new(state.alarms),
            flushed: Arc::new(FlushedState { applied, members, reader, revision }),
            index,
            values: Values::new(cache_bytes),
            compaction_hashes: Arc::default(),
        })
    }

    /// Completes a batch, so that the applied index is stored together with its effects.
    pub(super) fn seal(&self, batch: &mut Batch) {
        let row = StateRow {
            applied: Some(self.applied),
            revision: self.revision,
            compact_revision: self.compact_revision,
            retained_bytes: self.retained_bytes,
            membership: Some(self.members.membership().clone()),
            alarms: self.alarms.to_vec(),
            auth: Some(self.auth.state()),
        };
        store_state(batch, &row);
    }
}

fn load_state(reader: &Reader) -> Result<StateRow> {
    reader.check_format()?;
    let row = reader.get(Table::Meta, STATE_KEY)?;
    decode(reader, &row.ok_or_else(|| reader.damaged("it has no state row"))?)
}

pub fn store_state(batch: &mut Batch, state: &StateRow) {
    batch.put_message(Table::Meta, STATE_KEY, state);
}

/// Returns the batch's own copy of the value, which the caller may share.
pub fn store_version(batch: &mut Batch, key: &Bytes, version: &Version, value: &[u8]) -> Bytes {
    let revision = version.revision().encode();
    let row = KeyRow {
        key: key.clone(),
        create_revision: version.created,
        version: version.number,
        lease: version.lease,
        value_length: version.value_length,
    };
    batch.put_message(Table::Keys, &revision, &row);
    if value.is_empty() { Bytes::new() } else { batch.put(Table::Values, &revision, value) }
}

/// Visits every stored version, in revision order.
pub fn for_each_version(reader: &Reader, visit: &mut impl FnMut(Bytes, Version)) -> Result<()> {
    let mut last = FullRevision::default();
    reader.for_each(Table::Keys, |revision, row| {
        last = match FullRevision::decode(revision) {
            Some((revision, [])) if revision > last => revision,
            _ => return Err(reader.damaged("its revisions are out of order")),
        };
        let row: KeyRow = decode(reader, row)?;
        let version = Version {
            modified: last.main,
            sub: last.sub,
            value_length: row.value_length,
            created: row.create_revision,
            number: row.version,
            lease: row.lease,
        };
        visit(row.key, version);
        Ok(())
    })
}

pub fn decode<M: Message + Default>(reader: &Reader, row: &[u8]) -> Result<M> {
    M::decode(row).map_err(|error| reader.damaged(error))
}
