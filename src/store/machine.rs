//! Applying log entries, and handing their effects to the backend.

use std::sync::Arc;

use chainfire_proto::etcdserverpb::alarm_request::AlarmAction;
use chainfire_proto::etcdserverpb::response_op::Response;
use chainfire_proto::etcdserverpb::{AlarmMember, AlarmRequest, AlarmType};
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{Command, Entry, Position};
use prost::Message;

use super::describe::operation_name;
use super::mvcc::write::Writer;
use super::{Change, Error, FlushedState, Members, Refusal, Result, View, quota_cost};
use crate::storage;
use crate::storage::backend::{Batch, Reader, Table};

/// The only writer of the state.
pub struct Machine {
    pub(super) view: View,
    /// The rows that have changed since the last flush began.
    pub(super) batch: Batch,
    pub(super) effects: Effects,
    /// What the checkpoint will be when the flush under way ends, but for its reader.
    flushing: Option<FlushedState>,
    last_operation: Option<&'static str>,
}

/// What has happened since [`Machine::take_effects`], for watchers, the lease clock and metrics.
#[derive(Default)]
pub struct Effects {
    pub changes: Vec<Change>,
    /// The leases that were granted or revoked.
    pub leases: Vec<i64>,
    /// The TTL of each grant among those, in seconds.
    pub granted_ttls: Vec<i64>,
}

/// A command's answer.
#[derive(Debug, PartialEq)]
pub enum Output {
    Done,
    Kv(Response),
    Alarms(Vec<AlarmMember>),
    Members(Arc<Members>),
    /// That of the entry itself.
    Index(u64),
}

impl Output {
    /// Whether it is that of a transaction whose compares held.
    pub fn has_succeeded(&self) -> bool {
        matches!(self, Self::Kv(Response::ResponseTxn(txn)) if txn.succeeded)
    }
}

impl Machine {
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

    /// What etcd would call the command of the last entry applied, if that had one.
    pub fn last_operation(&self) -> Option<&'static str> {
        self.last_operation
    }

    /// Applies the next entry. Unless `wants_response`, the output may lack what only a caller needs.
    ///
    /// After any error but [`Error::Refused`], the machine must not be used again.
    pub fn apply(&mut self, entry: &Entry, wants_response: bool) -> Result<Output> {
        assert_eq!(entry.index, self.view.applied.index + 1, "entries apply in order");
        self.view.applied = Position { index: entry.index, term: entry.term };
        if entry.command.is_empty() {
            self.last_operation = None;
            return Ok(Output::Done);
        }
        let Ok(Command { kind: Some(kind), caller, internal, .. }) =
            Command::decode(entry.command.clone())
        else {
            return Err(Error::UnknownCommand(entry.index));
        };
        self.last_operation = Some(operation_name(&kind));
        let (kind, internal) = match kind {
            Kind::Confined(confined) => (self.view.admit(*confined)?, true),
            kind => (kind, internal),
        };
        self.check_alarms(&kind)?;
        if let Some(caller) = &caller {
            self.view.access(caller).command(&kind)?;
        }

        let mut writer = Writer::new(self, internal, wants_response);
        let done = |()| Output::Done;
        match kind {
            Kind::Put(put) => writer.put(&put).map(Response::ResponsePut).map(Output::Kv),
            Kind::Txn(txn) | Kind::FreeingTxn(txn) => {
                writer.txn(&txn).map(Response::ResponseTxn).map(Output::Kv)
            }
            Kind::DeleteRange(delete) => {
                writer.delete(&delete).map(Response::ResponseDeleteRange).map(Output::Kv)
            }
            Kind::Compact(revision) => self.compact(revision).map(done),
            Kind::GrantLease(grant) => self.grant_lease(grant).map(done),
            Kind::RevokeLease(id) => self.revoke_lease(id).map(done),
            Kind::ReviewLeases(review) => self.review_leases(&review).map(done),
            Kind::Alarm(request) => Ok(Output::Alarms(Vec::from_iter(self.set_alarm(request)))),
            Kind::AddMember(add) => self.change_members(|members| members.add(add)),
            Kind::RemoveMember(id) => self.change_members(|members| members.remove(id)),
            Kind::PromoteMember(id) => self.change_members(|members| members.promote(id)),
            Kind::UpdateMember(member) => self.change_members(|members| members.update(member)),
            Kind::AnnounceMember(member) => self.change_members(|members| members.announce(member)),
            Kind::Auth(command) => {
                let change = command.change.ok_or(Error::UnknownCommand(entry.index))?;
                Arc::make_mut(&mut self.view.auth).apply(change, entry.index, &mut self.batch)?;
                Ok(Output::Index(entry.index))
            }
            Kind::Confined(_) => Err(Error::UnknownCommand(entry.index)),
        }
    }

    /// Applies those of `entries` that are new, with no one to answer or to notify.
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

    pub fn take_effects(&mut self) -> Effects {
        std::mem::take(&mut self.effects)
    }

    pub fn has_garbage(&self) -> bool {
        self.view.pruned_revision < self.view.compact_revision
    }

    /// Drops a slice of what the last compaction made unreadable. No answer depends on when.
    /// Returns how many versions it dropped.
    pub fn prune(&mut self, limit: usize) -> usize {
        let Self { view, batch, .. } = self;
        let mut dropped = 0;
        let is_done = view.index.prune(view.compact_revision, limit, |key, version| {
            let row = version.revision().encode();
            batch.delete(Table::Keys, &row);
            if version.value_length > 0 {
                batch.delete(Table::Values, &row);
            }
            view.retained_bytes -= version.retained_bytes(key);
            dropped += 1;
        });
        if is_done {
            view.pruned_revision = view.compact_revision;
        }
        dropped
    }

    /// The rows that wait for the next flush.
    pub fn unflushed(&self) -> &Batch {
        &self.batch
    }

    pub fn is_flushing(&self) -> bool {
        self.flushing.is_some()
    }

    /// Whether the backend lacks anything that no flush under way will bring it.
    pub fn is_dirty(&self) -> bool {
        let flushed = self.flushing.as_ref().unwrap_or(&self.view.flushed);
        flushed.applied != self.view.applied || !self.batch.is_empty()
    }

    /// Returns the batch to commit. Only one flush may be under way.
    pub fn begin_flush(&mut self) -> Batch {
        let View { applied, revision, .. } = self.view;
        let (members, reader) = (self.view.members.clone(), self.view.flushed.reader.clone());
        let earlier = self.flushing.replace(FlushedState { applied, members, reader, revision });
        assert!(earlier.is_none(), "flushes do not overlap");
        self.view.values.begin_flush();
        let mut batch = std::mem::take(&mut self.batch);
        self.view.seal(&mut batch);
        batch
    }

    /// Takes the backend as it stands with that batch committed.
    pub fn end_flush(&mut self, reader: Reader) {
        let flushed = self.flushing.take().expect("a flush was begun");
        self.view.flushed = Arc::new(FlushedState { reader, ..flushed });
        self.view.values.end_flush();
    }

    /// Takes a copy of the backend, with the same rows as the checkpoint.
    pub fn change_backend(&mut self, reader: Reader) {
        let FlushedState { applied, revision, .. } = *self.view.flushed;
        let members = self.view.flushed.members.clone();
        self.view.flushed = Arc::new(FlushedState { applied, members, reader, revision });
    }

    fn check_alarms(&self, kind: &Kind) -> Result<()> {
        let touches_data = match kind {
            Kind::Put(_) | Kind::DeleteRange(_) | Kind::Txn(_) | Kind::Compact(_) => true,
            Kind::FreeingTxn(_) | Kind::GrantLease(_) | Kind::RevokeLease(_) => true,
            Kind::ReviewLeases(review) => !review.expired.is_empty(),
            _ => false,
        };
        if self.view.has_alarm(AlarmType::Corrupt) && touches_data {
            Err(Refusal::Corrupt.into())
        } else if self.view.has_alarm(AlarmType::Nospace) && quota_cost(kind) > 0 {
            Err(Refusal::NoSpace.into())
        } else {
            Ok(())
        }
    }

    fn compact(&mut self, revision: i64) -> Result<()> {
        if revision <= self.view.compact_revision {
            return Err(Refusal::Compacted.into());
        }
        self.view.readable(revision)?;
        self.view.record_compaction_hash(revision);
        self.view.compact_revision = revision;
        Ok(())
    }

    /// Returns the alarm that is now raised, or that has just been cleared.
    fn set_alarm(&mut self, request: AlarmRequest) -> Option<AlarmMember> {
        let alarm = AlarmMember { member_id: request.member_id, alarm: request.alarm };
        let alarms = Arc::make_mut(&mut self.view.alarms);
        let slot = alarms.iter().position(|raised| *raised == alarm);
        match request.action() {
            AlarmAction::Activate if request.alarm != AlarmType::None as i32 => {
                alarms.extend(slot.is_none().then_some(alarm));
                Some(alarm)
            }
            AlarmAction::Deactivate => slot.map(|slot| alarms.remove(slot)),
            AlarmAction::Activate | AlarmAction::Get => None,
        }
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
