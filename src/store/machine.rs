//! Applying log entries to the state, and collecting the rows to flush to the backend.

use std::sync::Arc;

use chainfire_proto::etcdserverpb::AlarmMember;
use chainfire_proto::etcdserverpb::response_op::Response;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{Command, Entry, GrantLease, LeaseRow, Position, ReviewLeases};
use prost::Message;

use super::auth::AuthWriter;
use super::describe::operation_name;
use super::error::{Error, Refusal, Result};
use super::lease::{LEASE_BYTES, LeaseId, MAX_TTL_SECONDS};
use super::members::Members;
use super::mvcc::{Change, Revision, WriteTxn};
use super::rows::put_state_row;
use super::view::{FlushedState, View};
use super::{alarms, confined, mixed};
use crate::storage;
use crate::storage::backend::{Batch, Reader};

/// The state machine, and the only writer of the state.
///
/// Entries must be applied in order, with no gaps. An entry that is refused changes nothing but the
/// applied index. After any other error, the machine must not be used again.
///
/// Applying changes only memory. To make its effects durable, call [`Self::begin_flush`], commit
/// the batch that it returns, and call [`Self::end_flush`]. Entries may be applied, and versions
/// pruned, between those two calls, but flushes must not overlap.
pub struct Machine {
    view: View,
    /// The rows that have changed since the last flush began.
    batch: Batch,
    effects: Effects,
    /// The flushed state that the flush under way will produce. Its reader is still the old one.
    flushing: Option<FlushedState>,
    last_operation: Option<&'static str>,
}

/// What has been applied since the last [`Machine::take_effects`], for watchers, the lessor and the
/// metrics.
#[derive(Default)]
pub struct Effects {
    pub changes: Vec<Change>,
    /// The leases that were granted or revoked.
    pub leases: Vec<LeaseId>,
    /// The TTL of each grant among those, in seconds.
    pub granted_ttls: Vec<i64>,
}

/// The result of a command that was not refused.
#[derive(Debug, PartialEq)]
pub enum Output {
    Done,
    Kv(Response),
    Alarms(Vec<AlarmMember>),
    Members(Arc<Members>),
    /// The index of the entry that held the command, or the index that names a new token.
    Index(u64),
}

impl Machine {
    /// Loads the state that a backend holds. `cache_bytes` bounds the cache of values.
    pub fn load(reader: Reader, cache_bytes: u64) -> storage::Result<Self> {
        Ok(Self {
            view: View::load(reader, cache_bytes)?,
            batch: Batch::default(),
            effects: Effects::default(),
            flushing: None,
            last_operation: None,
        })
    }

    pub fn view(&self) -> &View {
        &self.view
    }

    /// Returns etcd's name for the command in the last applied entry, if the entry held one.
    pub fn last_operation(&self) -> Option<&'static str> {
        self.last_operation
    }

    /// Applies the next entry. If `wants_response` is false, no client waits on this member, so
    /// previous values and ranges are not read.
    ///
    /// After any error but [`Error::Refused`], the machine must not be used again.
    pub fn apply(&mut self, entry: &Entry, wants_response: bool) -> Result<Output> {
        assert_eq!(entry.index, self.view.applied.index + 1, "entries apply in order");
        self.view.applied = Position { index: entry.index, term: entry.term };
        if entry.command.is_empty() {
            self.last_operation = None;
            return Ok(Output::Done);
        }
        let command = Command::decode(entry.command.clone()).unwrap_or_default();
        match &command.kind {
            Some(Kind::Wrapped(wrapped)) => {
                let unsupported = || Error::UnsupportedEtcdEntry(entry.index);
                let command = mixed::command_to_apply(&mut self.view, wrapped);
                match self.execute(command.ok_or_else(unsupported)?, wants_response) {
                    Err(Error::UnknownCommand(_)) => Err(unsupported()),
                    outcome => outcome,
                }
            }
            Some(_) => {
                self.view.mixed = None;
                self.execute(command, wants_response)
            }
            None => Err(Error::UnknownCommand(entry.index)),
        }
    }

    /// Checks and runs the command of the entry that is being applied.
    fn execute(
        &mut self,
        Command { kind, caller, internal, .. }: Command,
        wants_response: bool,
    ) -> Result<Output> {
        let index = self.view.applied.index;
        self.last_operation = kind.as_ref().map(operation_name);
        let Some(kind) = kind else { return Ok(Output::Done) };
        let (kind, internal) = match kind {
            Kind::Confined(confined) => {
                (confined::check_tenant_limits(&self.view, *confined)?, true)
            }
            kind => (kind, internal),
        };
        alarms::check(&self.view.alarms, &kind)?;
        if let Some(caller) = &caller {
            self.view.access(caller).check_command(&kind)?;
        }

        let mut writer = WriteTxn { internal, wants_response, ..self.writer() };
        let done = |()| Output::Done;
        match kind {
            Kind::Put(put) => writer.put(&put).map(Response::ResponsePut).map(Output::Kv),
            Kind::Txn(txn) | Kind::FreeingTxn(txn) => {
                writer.txn(&txn).map(Response::ResponseTxn).map(Output::Kv)
            }
            Kind::DeleteRange(delete) => {
                writer.delete(&delete).map(Response::ResponseDeleteRange).map(Output::Kv)
            }
            Kind::Compact(revision) => self.compact(Revision(revision)).map(done),
            Kind::GrantLease(grant) => self.grant_lease(grant).map(done),
            Kind::RevokeLease(id) => self.revoke_lease(LeaseId(id)).map(done),
            Kind::ReviewLeases(review) => self.review_leases(&review).map(done),
            Kind::Alarm(request) => {
                let alarm = alarms::apply(Arc::make_mut(&mut self.view.alarms), request);
                Ok(Output::Alarms(Vec::from_iter(alarm)))
            }
            Kind::AddMember(add) => self.change_members(|members| members.add(add)),
            Kind::RemoveMember(id) => self.change_members(|members| members.remove(id)),
            Kind::PromoteMember(id) => self.change_members(|members| members.promote(id)),
            Kind::UpdateMember(member) => self.change_members(|members| members.update(member)),
            Kind::AnnounceMember(member) => self.change_members(|members| members.publish(member)),
            Kind::Auth(command) => {
                let change = command.change.ok_or(Error::UnknownCommand(index))?;
                let writer = AuthWriter::new(Arc::make_mut(&mut self.view.auth), &mut self.batch);
                // Chainfire's rules refuse a login in etcd's encoding, whose secret is in the log.
                let index = match self.view.mixed.is_some() {
                    true => writer.apply_as_etcd(change, index),
                    false => writer.apply(change, index).map(|()| index),
                };
                Ok(Output::Index(index?))
            }
            Kind::MigrationStep(step) => {
                mixed::apply_step(&mut self.view, &mut self.batch, step);
                Ok(Output::Index(index))
            }
            Kind::StartTimeline(id) => {
                self.view.timeline = id;
                Ok(Output::Done)
            }
            Kind::Confined(_) | Kind::Wrapped(_) => Err(Error::UnknownCommand(index)),
        }
    }

    /// Applies those of `entries` that are not yet applied, and discards their outputs and effects.
    pub fn replay<'a>(&mut self, entries: impl IntoIterator<Item = &'a Entry>) -> Result<()> {
        let applied = self.view.applied.index;
        for entry in entries.into_iter().filter(|entry| entry.index > applied) {
            match self.apply(entry, false) {
                Ok(_) | Err(Error::Refused(_)) => drop(self.take_effects()),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Returns the changes since the last [`Self::take_effects`].
    pub fn changes(&self) -> &[Change] {
        &self.effects.changes
    }

    pub fn take_effects(&mut self) -> Effects {
        std::mem::take(&mut self.effects)
    }

    /// Whether [`Self::prune`] has work left from the last compaction.
    pub fn needs_pruning(&self) -> bool {
        self.view.pruned_revision < self.view.compact_revision
    }

    /// Drops versions that the last compaction made unreadable, looking at up to `limit` changes,
    /// and returns how many it dropped. No response depends on when this runs.
    pub fn prune(&mut self, limit: usize) -> usize {
        let Self { view, batch, .. } = self;
        let mut dropped = 0;
        view.mvcc.prune(limit, batch, |bytes| {
            view.retained_bytes -= bytes;
            dropped += 1;
        });
        dropped
    }

    /// Returns the rows that wait for the next flush.
    pub fn unflushed(&self) -> &Batch {
        &self.batch
    }

    pub fn is_flushing(&self) -> bool {
        self.flushing.is_some()
    }

    /// Whether anything has changed since the last flush began.
    pub fn is_dirty(&self) -> bool {
        let flushed = self.flushing.as_ref().unwrap_or(&self.view.flushed);
        flushed.applied != self.view.applied || !self.batch.is_empty()
    }

    /// Returns the batch to commit. Only one flush may be under way.
    pub fn begin_flush(&mut self) -> Batch {
        let (applied, revision) = (self.view.applied, self.view.revision);
        let (members, reader) = (self.view.members.clone(), self.view.flushed.reader.clone());
        let earlier = self.flushing.replace(FlushedState { applied, members, reader, revision });
        assert!(earlier.is_none(), "flushes do not overlap");
        self.view.mvcc.begin_flush();
        let mut batch = std::mem::take(&mut self.batch);
        put_state_row(&mut batch, &self.view.state_row());
        batch
    }

    /// Completes the flush, given a reader of the backend with that flush's batch committed.
    pub fn end_flush(&mut self, reader: Reader) {
        let flushed = self.flushing.take().expect("a flush was begun");
        self.view.mvcc.end_flush(reader.clone(), flushed.revision);
        self.view.flushed = Arc::new(FlushedState { reader, ..flushed });
    }

    /// Switches to a copy of the backend, such as a defragmented one, that holds the flushed rows.
    pub fn change_backend(&mut self, reader: Reader) {
        let FlushedState { applied, revision, .. } = *self.view.flushed;
        let members = self.view.flushed.members.clone();
        self.view.mvcc.change_backend(reader.clone());
        self.view.flushed = Arc::new(FlushedState { applied, members, reader, revision });
    }

    /// Returns a write transaction with the defaults for the server's own changes. [`Self::apply`]
    /// overrides them for a client's command.
    fn writer(&mut self) -> WriteTxn<'_> {
        WriteTxn {
            mvcc: &mut self.view.mvcc,
            leases: &mut self.view.leases,
            retained_bytes: &mut self.view.retained_bytes,
            batch: &mut self.batch,
            changes: &mut self.effects.changes,
            next_sub: 0,
            entry_index: self.view.applied.index,
            internal: true,
            wants_response: false,
        }
    }

    fn compact(&mut self, revision: Revision) -> Result<()> {
        if revision <= self.view.compact_revision {
            return Err(Refusal::Compacted.into());
        }
        self.view.check_read_revision(revision)?;
        self.view.compaction_hashes.record(&self.view.mvcc, revision);
        self.view.mvcc.compact_revision = revision;
        Ok(())
    }

    fn grant_lease(&mut self, grant: GrantLease) -> Result<()> {
        let GrantLease { id, ttl_seconds, owner } = grant;
        let id = LeaseId(id);
        if ttl_seconds > MAX_TTL_SECONDS {
            return Err(Refusal::LeaseTtlTooLarge.into());
        }
        if self.view.leases.get(id).is_some() {
            return Err(Refusal::LeaseExists.into());
        }
        let granted_at = self.view.applied.index;
        let lease = LeaseRow { ttl_seconds, remaining_millis: 0, granted_at, owner };
        self.view.leases.put(id, lease, &mut self.batch);
        self.view.retained_bytes += LEASE_BYTES;
        self.effects.granted_ttls.push(ttl_seconds);
        self.effects.leases.push(id);
        Ok(())
    }

    fn revoke_lease(&mut self, id: LeaseId) -> Result<()> {
        self.view.leases.remove(id, &mut self.batch).ok_or(Refusal::LeaseNotFound)?;
        self.view.retained_bytes -= LEASE_BYTES;
        self.effects.leases.push(id);
        let keys = self.view.leases.keys(id);
        let mut writer = self.writer();
        keys.into_iter().for_each(|key| writer.delete_key(key));
        Ok(())
    }

    /// Applies the lessor's expiries and checkpoints. A deposed leader has missed later renewals,
    /// so its command counts only in an entry of its own term. A lease that was granted after the
    /// lessor's decision is left alone, even if it has the same id.
    fn review_leases(&mut self, review: &ReviewLeases) -> Result<()> {
        if review.term != self.view.applied.term {
            return Err(Refusal::StaleTerm.into());
        }
        let reviewed = |machine: &Self, id| {
            machine.view.leases.get(id).filter(|lease| lease.granted_at <= review.as_of).cloned()
        };
        for id in review.expired.iter().copied().map(LeaseId) {
            if reviewed(self, id).is_some() {
                self.revoke_lease(id)?;
            }
        }
        for checkpoint in &review.checkpoints {
            if let Some(lease) = reviewed(self, LeaseId(checkpoint.id)) {
                let lease = LeaseRow { remaining_millis: checkpoint.remaining_millis, ..lease };
                self.view.leases.put(LeaseId(checkpoint.id), lease, &mut self.batch);
            }
        }
        Ok(())
    }

    fn change_members(
        &mut self,
        change: impl FnOnce(&mut Members) -> std::result::Result<(), Refusal>,
    ) -> Result<Output> {
        let mut members = Members::clone(&self.view.members);
        change(&mut members)?;
        self.view.members = Arc::new(members);
        Ok(Output::Members(self.view.members.clone()))
    }
}
