//! The contenders for one name, in order of arrival.

use std::sync::Arc;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::compare::{CompareTarget, TargetUnion};
use chainfire_proto::etcdserverpb::range_request::{SortOrder, SortTarget};
use chainfire_proto::etcdserverpb::request_op::Request as Operation;
use chainfire_proto::etcdserverpb::response_op::Response as Outcome;
use chainfire_proto::etcdserverpb::{
    Compare, DeleteRangeRequest, PutRequest, RangeRequest, TxnRequest, TxnResponse,
};
use chainfire_proto::internal::command::Kind;
use chainfire_proto::mvccpb::KeyValue;
use tokio::runtime::Handle;
use tonic::Status;
use tracing::warn;

use crate::api::Api;
use crate::api::auth::Credentials;
use crate::api::etcd::validate;
use crate::api::events::Events;
use crate::api::tenancy::Scope;
use crate::server::{Command, Error};
use crate::store::ops::{delete, if_unchanged, step};
use crate::store::{Output, View};

/// The lease of a contender that brings none lasts this long.
const DEFAULT_TTL_SECONDS: i64 = 60;
/// How often the removal of an abandoned key is tried, before it is left to its lease.
const REMOVAL_ATTEMPTS: usize = 5;

#[derive(Clone)]
pub struct Queue {
    pub prefix: Bytes,
    pub end: Bytes,
}

/// A contender's key, while it has this creation revision.
#[derive(Clone)]
pub struct Ticket {
    pub key: Bytes,
    pub created: i64,
    pub lease: i64,
}

/// A ticket that has come first, as its client knows it, and a revision at which it was.
pub struct Turn {
    pub ticket: Ticket,
    pub revision: i64,
}

/// Takes its ticket out of the queue when dropped, however the call ends.
struct Waiter {
    api: Api,
    ticket: Ticket,
    /// The revision at which it wrote the key. A later call with the same lease writes it again.
    joined: i64,
    /// Whether a client knows that the ticket is first, so that it must stay.
    is_held: bool,
}

impl Queue {
    pub fn named(name: &Bytes, scope: &Scope) -> Self {
        let name = &scope.join(name)[..];
        Self { prefix: [name, b"/"].concat().into(), end: [name, b"0"].concat().into() }
    }

    pub fn first(&self) -> RangeRequest {
        RangeRequest {
            key: self.prefix.clone(),
            range_end: self.end.clone(),
            limit: 1,
            sort_target: SortTarget::Create.into(),
            sort_order: SortOrder::Ascend.into(),
            ..Default::default()
        }
    }

    fn just_before(&self, ticket: &Ticket) -> RangeRequest {
        RangeRequest {
            sort_order: SortOrder::Descend.into(),
            max_create_revision: ticket.created - 1,
            keys_only: true,
            ..self.first()
        }
    }

    fn key(&self, lease: i64) -> Bytes {
        let sign = if lease < 0 { "-" } else { "" };
        [&self.prefix, format!("{sign}{:x}", lease.unsigned_abs()).as_bytes()].concat().into()
    }
}

impl Ticket {
    /// Does `operation` if the ticket is still in its queue.
    fn guard(&self, operation: Operation) -> TxnRequest {
        let compare = Compare {
            key: self.key.clone(),
            target: CompareTarget::Create.into(),
            target_union: Some(TargetUnion::CreateRevision(self.created)),
            ..Default::default()
        };
        TxnRequest { compare: vec![compare], success: vec![step(operation)], failure: vec![] }
    }

    pub fn put(&self, value: Bytes) -> TxnRequest {
        let put =
            PutRequest { key: self.key.clone(), value, lease: self.lease, ..Default::default() };
        self.guard(Operation::RequestPut(put))
    }

    pub fn delete(&self) -> TxnRequest {
        let delete = DeleteRangeRequest { key: self.key.clone(), ..Default::default() };
        self.guard(Operation::RequestDeleteRange(delete))
    }

    fn read(&self) -> RangeRequest {
        RangeRequest { key: self.key.clone(), ..Default::default() }
    }
}

impl Api {
    /// Joins the queue and waits to be first; `None` if the key goes before that. A lease that
    /// is in the queue already keeps its place, and shows `value` if one is given.
    pub(super) async fn await_turn(
        &self,
        credentials: Credentials,
        name: &Bytes,
        lease: i64,
        value: Option<Bytes>,
    ) -> Result<Option<Turn>, Status> {
        let credentials = self.enter(credentials).await?;
        let (queue, scope) = (Queue::named(name, &credentials.scope), credentials.scope.clone());
        // On a task of its own, so that a key written for a caller who has gone gets its waiter.
        let joining = tokio::spawn(self.clone().join(credentials, queue.clone(), lease, value));
        let mut waiter = joining.await.or(Err(Error::Stopped))??;
        let waiting = self.stopping.run_until_cancelled(self.wait(&queue, &waiter.ticket));
        let revision = waiting.await.ok_or(Error::Stopped)??;
        waiter.is_held = revision.is_some();
        let mut ticket = waiter.ticket.clone();
        scope.strip(&mut ticket.key);
        Ok(revision.map(|revision| Turn { ticket, revision }))
    }

    pub(super) async fn transact(
        &self,
        credentials: &Credentials,
        txn: TxnRequest,
    ) -> Result<TxnResponse, Status> {
        txn.compare.iter().try_for_each(|compare| validate::key(&compare.key))?;
        let applied = self.write(credentials, Kind::Txn(txn)).await?;
        let Output::Kv(Outcome::ResponseTxn(response)) = applied.output else { unreachable!() };
        Ok(TxnResponse { header: self.header(applied.revision), ..response })
    }

    pub(super) async fn find(
        &self,
        view: &Arc<View>,
        request: RangeRequest,
    ) -> Result<Option<KeyValue>, Status> {
        let read = move |view: &View, mode| view.range(&request, mode);
        Ok(self.read(view.clone(), read).await?.kvs.pop())
    }

    /// The transaction checks every right that waiting will use.
    async fn join(
        self,
        credentials: Credentials,
        queue: Queue,
        mut lease: i64,
        value: Option<Bytes>,
    ) -> Result<Waiter, Status> {
        if lease == 0 {
            lease = self.grant_lease(&credentials, 0, DEFAULT_TTL_SECONDS).await?.id;
        }
        let mut ticket = Ticket { key: queue.key(lease), created: 0, lease };
        let mut txn = ticket.put(value.clone().unwrap_or_default());
        // An earlier call that was given up may be about to remove the key. Writing it stops that.
        let again = PutRequest {
            key: ticket.key.clone(),
            ignore_value: value.is_none(),
            value: value.unwrap_or_default(),
            lease,
            ..Default::default()
        };
        txn.failure = vec![step(Operation::RequestPut(again))];
        txn.failure.extend([ticket.read(), queue.first()].map(Operation::RequestRange).map(step));
        let TxnResponse { header, responses, .. } = self.transact(&credentials, txn).await?;
        let joined = header.unwrap_or_default().revision;

        let mut found = responses.into_iter().filter_map(|step| match step.response? {
            Outcome::ResponseRange(mut range) => range.kvs.pop(),
            _ => None,
        });
        let (own, first) = (found.next(), found.next());
        ticket.created = own.as_ref().map_or(joined, |own| own.create_revision);
        // The response's keys lack a tenant's prefix, so they cannot be compared with the ticket's.
        let is_held = own.zip(first).is_some_and(|(own, first)| own.key == first.key);
        Ok(Waiter { api: self, ticket, joined, is_held })
    }

    /// Each waiter watches only the one before it, so that a release wakes one and not all.
    async fn wait(&self, queue: &Queue, ticket: &Ticket) -> Result<Option<i64>, Status> {
        // Having applied the ticket, this member knows of all that came before it.
        let mut view = self.server.store.view();
        loop {
            let own = self.find(&view, ticket.read()).await?;
            if own.is_none_or(|own| own.create_revision != ticket.created) {
                return Ok(None);
            }
            let Some(ahead) = self.find(&view, queue.just_before(ticket)).await? else {
                return Ok(Some(view.revision));
            };
            let keys = [ahead.key, ticket.key.clone()].map(|key| (key, Bytes::new()));
            let mut events = Events::after(self, view.revision, keys);
            drop(view);
            events.next().await?;
            // A member that lags must not grant a turn to a ticket that has gone since.
            view = self.server.reads.linearizable_view().await?;
        }
    }
}

impl Drop for Waiter {
    /// The server removes the key in its own name, since the caller's token may have run out.
    /// It may be a tenant's, and so reserved.
    fn drop(&mut self) {
        let (false, Ok(runtime)) = (self.is_held, Handle::try_current()) else { return };
        let (server, key) = (self.api.server.clone(), &self.ticket.key);
        let removal = if_unchanged(key.clone(), Some(self.joined), vec![delete(key.clone())]);
        let remove = move || server.proposer.propose(Command::txn(removal.clone()).internal());
        // Queued at once, in case the member is stopping.
        let first_attempt = remove();
        runtime.spawn(async move {
            let mut outcome = first_attempt.await;
            // An attempt whose fate is unknown does no harm: the guard can hold only once.
            for _ in 1..REMOVAL_ATTEMPTS {
                if matches!(outcome, Err(Error::Timeout)) {
                    outcome = remove().await;
                }
            }
            if let Err(error) = outcome {
                warn!(?error, "the key of a waiter that left may stay until its lease ends");
            }
        });
    }
}
