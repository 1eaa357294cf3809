//! The backend's state row, which records the applied index and the small parts of the state.
//!
//! Every batch rewrites this row, so the applied index is always stored together with its effects.

use chainfire_proto::internal::{Position, StateRow};
use prost::Message;

use super::members::Members;
use crate::storage::Result;
use crate::storage::backend::{Batch, Reader, Table};

const STATE_KEY: &[u8] = b"state";
/// The size that an empty store reports. It cannot be 0, since etcdctl divides by a store's size.
pub const STORE_BYTES: u64 = 4096;

/// Returns the content of a new member's backend: no keys, at revision 1.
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
    put_state_row(&mut batch, &row);
    batch
}

/// Returns the position of the last entry whose effects a backend holds.
pub fn applied(reader: &Reader) -> Result<Position> {
    Ok(load_state(reader)?.applied.unwrap_or_default())
}

pub fn load_state(reader: &Reader) -> Result<StateRow> {
    reader.check_format()?;
    let row = reader.get(Table::Meta, STATE_KEY)?;
    decode(reader, &row.ok_or_else(|| reader.damaged("it has no state row"))?)
}

pub fn put_state_row(batch: &mut Batch, state: &StateRow) {
    batch.put_message(Table::Meta, STATE_KEY, state);
}

/// Decodes a row of any table. A row that does not decode means that the backend is damaged.
pub fn decode<M: Message + Default>(reader: &Reader, row: &[u8]) -> Result<M> {
    M::decode(row).map_err(|error| reader.damaged(error))
}
