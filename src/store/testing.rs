//! A state machine over an in-memory backend, and builders of commands, for tests.

use bytes::Bytes;
use chainfire_proto::etcdserverpb::{DeleteRangeRequest, PutRequest};
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{Command, Entry, GrantLease, Position};
use prost::Message;

pub use super::step_count::count_steps;
use super::{
    Change, Error, KeyRange, Machine, Members, Output, Refusal, Revision, View, first_batch,
};
use crate::storage::backend::Backend;

pub struct TestStore {
    pub machine: Machine,
    pub engine: Backend,
    /// The term of the entries that are applied next.
    pub term: u64,
}

impl TestStore {
    pub fn new() -> Self {
        Self::at(&Members::default(), Position { index: 1, term: 1 })
    }

    /// Creates a store with no value cache, so that every flushed value is read from the backend.
    pub fn at(members: &Members, start: Position) -> Self {
        let mut engine = Backend::in_memory();
        engine.commit(&first_batch(members, start)).unwrap();
        Self { machine: Machine::load(engine.reader().unwrap(), 0).unwrap(), engine, term: 1 }
    }

    pub fn view(&self) -> &View {
        self.machine.view()
    }

    pub fn apply(&mut self, kind: Kind) -> Result<Output, Refusal> {
        self.apply_command(Command { kind: Some(kind), ..Default::default() })
    }

    pub fn next_entry(&self, command: &Command) -> Entry {
        let (index, command) = (self.view().applied.index + 1, command.encode_to_vec().into());
        Entry { index, term: self.term, changes_members: false, command }
    }

    pub fn apply_command(&mut self, command: Command) -> Result<Output, Refusal> {
        self.machine.apply(&self.next_entry(&command), true).map_err(|error| match error {
            Error::Refused(refusal) => refusal,
            other => panic!("{other}"),
        })
    }

    pub fn flush(&mut self) {
        self.engine.commit(&self.machine.begin_flush()).unwrap();
        self.machine.end_flush(self.engine.reader().unwrap());
    }

    pub fn restart(&mut self) {
        self.flush();
        self.machine = Machine::load(self.engine.reader().unwrap(), 0).unwrap();
    }
}

impl View {
    /// Reads one slice of history, and returns the first revision after it too.
    pub fn history(
        &self,
        range: KeyRange,
        from: i64,
        with_previous: bool,
    ) -> super::Result<(Vec<Change>, i64)> {
        let slice = self.history_slice(range, Revision(from), with_previous)?;
        let load = |change| if with_previous { self.load_previous(change) } else { Ok(change) };
        let changes = slice.changes().map(|change| change.and_then(load));
        Ok((changes.collect::<super::Result<_>>()?, slice.next.0))
    }
}

pub fn bytes(text: &str) -> Bytes {
    Bytes::copy_from_slice(text.as_bytes())
}

pub fn put_request(key: &str, value: &str) -> PutRequest {
    PutRequest { key: bytes(key), value: bytes(value), ..Default::default() }
}

pub fn put(key: &str, value: &str) -> Kind {
    Kind::Put(put_request(key, value))
}

pub fn delete(key: &str, end: &str) -> Kind {
    Kind::DeleteRange(DeleteRangeRequest { key: bytes(key), range_end: bytes(end), prev_kv: false })
}

pub fn grant(id: i64, ttl_seconds: i64) -> Kind {
    Kind::GrantLease(GrantLease { id, ttl_seconds, owner: String::new() })
}
