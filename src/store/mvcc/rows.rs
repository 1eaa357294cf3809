//! Versions as rows of the backend.
//!
//! The `Keys` and `Values` tables are both keyed by full revision. Values have a table of their
//! own, so that loading the index reads none of them. An empty value has no row.

use bytes::Bytes;
use chainfire_proto::internal::KeyRow;

use super::index::Version;
use super::revision::{FullRevision, Revision};
use crate::storage::Result;
use crate::storage::backend::{Batch, Reader, Table};
use crate::store::lease::LeaseId;
use crate::store::rows::decode;

/// Adds a version's rows to `batch`. Returns the batch's copy of the value, for the caller to share.
pub fn put_version_rows(
    batch: &mut Batch,
    key: &Bytes,
    version: &Version,
    value: &[u8],
    entry_index: u64,
) -> Bytes {
    let revision = version.full_revision().encode();
    let row = KeyRow {
        key: key.clone(),
        create_revision: version.create_revision.0,
        version: version.version,
        lease: version.lease.0,
        value_length: version.value_length,
        entry_index,
    };
    batch.put_message(Table::Keys, &revision, &row);
    if value.is_empty() { Bytes::new() } else { batch.put(Table::Values, &revision, value) }
}

pub fn delete_version(batch: &mut Batch, version: &Version) {
    let revision = version.full_revision().encode();
    batch.delete(Table::Keys, &revision);
    if version.value_length > 0 {
        batch.delete(Table::Values, &revision);
    }
}

/// Returns the index of the log entry that made a version, if the backend has the version and
/// knows that.
pub fn entry_index(reader: &Reader, revision: FullRevision) -> Result<Option<u64>> {
    let Some(row) = reader.get(Table::Keys, &revision.encode())? else { return Ok(None) };
    Ok(Some(decode::<KeyRow>(reader, &row)?.entry_index).filter(|&index| index != 0))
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
            mod_revision: last.main,
            sub: last.sub,
            value_length: row.value_length,
            create_revision: Revision(row.create_revision),
            version: row.version,
            lease: LeaseId(row.lease),
        };
        visit(row.key, version);
        Ok(())
    })
}
