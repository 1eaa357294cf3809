//! The queue of contenders for a lock or an election, in the order in which their keys were created.

use std::sync::Arc;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::compare::{CompareTarget, TargetUnion};
use chainfire_proto::etcdserverpb::range_request::{SortOrder, SortTarget};
use chainfire_proto::etcdserverpb::request_op::Request as Operation;
use chainfire_proto::etcdserverpb::response_op::Response as Outcome;
use chainfire_proto::etcdserverpb::{
    Compare, DeleteRangeRequest, PutRequest, RangeRequest, TxnRequest, TxnResponse,
};
use chainfire_proto::mvccpb::KeyValue;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status};
use tracing::warn;

use crate::api::auth::Authorizer;
use crate::api::client_proposer::ClientProposer;
use crate::api::components::Components;
use crate::api::context::RequestContext;
use crate::api::etcd::lease::LeaseService;
use crate::api::etcd::validate;
use crate::api::events::EventSource;
use crate::api::member::LocalMember;
use crate::api::reader::Reader;
use crate::api::tenancy::{Prefixed, PrefixedKey, TenantScope};
use crate::server::{Command, Error, Proposer, Reads};
use crate::store::ops::{delete, if_unchanged, step};
use crate::store::{Revision, Store, View};

/// The TTL of the lease that is granted to a contender that names none.
const DEFAULT_TTL_SECONDS: i64 = 60;
/// How often the removal of an abandoned key is tried, before it is left to expire with its lease.
const REMOVAL_ATTEMPTS: usize = 5;

/// Joins queues and waits in them. The queues themselves exist only as keys in the store.
pub struct Queues {
    store: Arc<Store>,
    reads: Arc<Reads>,
    proposer: Arc<Proposer>,
    member: Arc<LocalMember>,
    authorizer: Arc<Authorizer>,
    reader: Arc<Reader>,
    client_proposer: Arc<ClientProposer>,
    events: Arc<EventSource>,
    leases: Arc<LeaseService>,
    stopping: CancellationToken,
}

/// The range of keys that belongs to one name.
#[derive(Clone)]
pub struct Queue {
    pub prefix: PrefixedKey,
    pub end: PrefixedKey,
}

/// A place in a queue. The contender keeps it for as long as its key has this create revision.
#[derive(Clone)]
pub struct Contender {
    pub key: Bytes,
    pub create_revision: i64,
    pub lease: i64,
}

/// A contender that has become the first of its queue, with its key as the client knows it.
pub struct Acquired {
    pub contender: Contender,
    /// A revision at which the contender was first.
    pub revision: Revision,
}

/// A contender whose RPC is under way. Dropping it removes the key, however the RPC ends.
struct Waiter {
    proposer: Arc<Proposer>,
    contender: Prefixed<Contender>,
    /// The revision at which this RPC wrote the key. If a later RPC with the same lease has written
    /// the key again, it is not removed.
    written_at: i64,
    /// Whether a client knows that the contender is first, in which case the key must stay.
    is_held: bool,
}

impl Queues {
    pub fn new(components: &Components, leases: Arc<LeaseService>) -> Self {
        Self {
            store: components.server.store.clone(),
            reads: components.server.reads.clone(),
            proposer: components.server.proposer.clone(),
            member: components.member.clone(),
            authorizer: components.authorizer.clone(),
            reader: components.reader.clone(),
            client_proposer: components.proposer.clone(),
            events: components.events.clone(),
            leases,
            stopping: components.stopping.clone(),
        }
    }

    /// Joins the queue of `name`, and waits to be its first. Returns `None` if the key is deleted
    /// before then. A lease that is in the queue already keeps its place, and its key gets `value`
    /// if one is given.
    pub(super) async fn acquire(
        self: &Arc<Self>,
        mut context: RequestContext,
        name: &Bytes,
        lease: i64,
        value: Option<Bytes>,
    ) -> Result<Option<Acquired>, Status> {
        self.authorizer.authenticate_and_resolve_tenant(&mut context).await?;
        let (queue, scope) = (Queue::named(name, context.scope()), context.scope().clone());
        // A separate task finishes joining even if the client goes away. A key that was written
        // therefore always gets the `Waiter` that removes it.
        let joining = tokio::spawn(self.clone().join(context, queue.clone(), lease, value));
        let mut waiter = joining.await.or(Err(Error::Stopped))??;
        let waiting = self.stopping.run_until_cancelled(self.wait(&queue, &waiter.contender));
        let revision = waiting.await.ok_or(Error::Stopped)??;
        waiter.is_held = revision.is_some();
        let key = scope.to_client(waiter.contender.key());
        let contender = Contender { key, ..*waiter.contender.get() };
        Ok(revision.map(|revision| Acquired { contender, revision }))
    }

    pub(super) async fn transact(
        &self,
        context: &RequestContext,
        txn: Prefixed<TxnRequest>,
    ) -> Result<TxnResponse, Status> {
        txn.get().compare.iter().try_for_each(|compare| validate::key(&compare.key))?;
        let applied =
            self.client_proposer.propose_for_tenant(context, txn.map(Command::txn)).await?;
        Ok(TxnResponse { header: self.member.header(applied.revision), ..applied.output })
    }

    /// Reads a range that holds one key at most.
    pub(super) async fn find(
        &self,
        view: &Arc<View>,
        request: Prefixed<RangeRequest>,
    ) -> Result<Option<Prefixed<KeyValue>>, Status> {
        let read = move |view: &View, mode| view.range(request.get(), mode);
        Ok(self.reader.read(view.clone(), read).await?.kvs.pop().map(Prefixed::new))
    }

    /// Writes the contender's key. The transaction also reads the queue, so that it is checked for
    /// every permission that waiting needs.
    async fn join(
        self: Arc<Self>,
        context: RequestContext,
        queue: Queue,
        mut lease: i64,
        value: Option<Bytes>,
    ) -> Result<Waiter, Status> {
        if lease == 0 {
            lease = self.leases.grant(&context, 0, DEFAULT_TTL_SECONDS).await?.id;
        }
        let contender = queue.key_of(lease).map(|key| Contender { key, create_revision: 0, lease });
        let txn = contender.as_ref().map(|contender| contender.join(&queue, value));
        let TxnResponse { header, responses, .. } = self.transact(&context, txn).await?;
        let written_at = header.unwrap_or_default().revision;

        // Both are present only if the key existed already.
        let mut found = responses.into_iter().filter_map(|operation| match operation.response? {
            Outcome::ResponseRange(mut range) => range.kvs.pop(),
            _ => None,
        });
        let (own, first) = (found.next(), found.next());
        let create_revision = own.as_ref().map_or(written_at, |own| own.create_revision);
        let contender = contender.map(|contender| Contender { create_revision, ..contender });
        let is_held = own.zip(first).is_some_and(|(own, first)| own.key == first.key);
        Ok(Waiter { proposer: self.proposer.clone(), contender, written_at, is_held })
    }

    /// Returns a revision at which the contender is first, or `None` if its key is deleted. Each
    /// contender watches only the one ahead of it, so that a release wakes one waiter and not all.
    async fn wait(
        &self,
        queue: &Queue,
        contender: &Prefixed<Contender>,
    ) -> Result<Option<Revision>, Status> {
        let create_revision = contender.get().create_revision;
        // This member has applied the contender's key, so it has applied all earlier keys too.
        let mut view = self.store.view();
        loop {
            let own = self.find(&view, contender.as_ref().map(Contender::read)).await?;
            if own.is_none_or(|own| own.get().create_revision != create_revision) {
                return Ok(None);
            }
            let Some(ahead) = self.find(&view, queue.last_before(create_revision)).await? else {
                return Ok(Some(view.revision));
            };
            let keys = [ahead.map(|ahead| ahead.key), contender.key()];
            let mut events = self.events.keys_after(view.revision, keys);
            drop(view);
            events.next().await?;
            // A member that lags must not report a contender as first if its key has since gone.
            view = self.reads.linearizable_view().await?;
        }
    }
}

impl Queue {
    pub fn named(name: &Bytes, scope: &TenantScope) -> Self {
        let name = scope.prefix_to_stored(name);
        let followed_by = |byte| name.as_ref().map(|name| [&name[..], &[byte]].concat().into());
        Self { prefix: followed_by(b'/'), end: followed_by(b'0') }
    }

    /// A request for the key that was created first.
    pub fn first(&self) -> Prefixed<RangeRequest> {
        Prefixed::new(RangeRequest {
            key: self.prefix.get().clone(),
            range_end: self.end.get().clone(),
            limit: 1,
            sort_target: SortTarget::Create.into(),
            sort_order: SortOrder::Ascend.into(),
            ..Default::default()
        })
    }

    /// A request for the last key that was created before `create_revision`.
    fn last_before(&self, create_revision: i64) -> Prefixed<RangeRequest> {
        self.first().map(|first| RangeRequest {
            sort_order: SortOrder::Descend.into(),
            max_create_revision: create_revision - 1,
            keys_only: true,
            ..first
        })
    }

    fn key_of(&self, lease: i64) -> PrefixedKey {
        let sign = if lease < 0 { "-" } else { "" };
        let id = format!("{sign}{:x}", lease.unsigned_abs());
        self.prefix.as_ref().map(|prefix| [prefix, id.as_bytes()].concat().into())
    }
}

impl Contender {
    /// A transaction that sets the key's value if the contender still has its place.
    pub fn put(&self, value: Bytes) -> TxnRequest {
        let put =
            PutRequest { key: self.key.clone(), value, lease: self.lease, ..Default::default() };
        self.if_in_place(Operation::RequestPut(put))
    }

    /// A transaction that deletes the key if the contender still has its place.
    pub fn delete(&self) -> TxnRequest {
        let delete = DeleteRangeRequest { key: self.key.clone(), ..Default::default() };
        self.if_in_place(Operation::RequestDeleteRange(delete))
    }

    /// A transaction that creates the key, for a contender whose create revision is still 0. If the
    /// key exists, the transaction reads it and the first key of the queue.
    fn join(&self, queue: &Queue, value: Option<Bytes>) -> TxnRequest {
        // An earlier RPC that was abandoned may be about to remove the key. Writing the key again
        // makes that removal fail.
        let rewrite = PutRequest {
            key: self.key.clone(),
            ignore_value: value.is_none(),
            value: value.clone().unwrap_or_default(),
            lease: self.lease,
            ..Default::default()
        };
        let if_present = [
            Operation::RequestPut(rewrite),
            Operation::RequestRange(self.read()),
            Operation::RequestRange(queue.first().into_inner()),
        ];
        TxnRequest { failure: if_present.map(step).into(), ..self.put(value.unwrap_or_default()) }
    }

    fn if_in_place(&self, operation: Operation) -> TxnRequest {
        let compare = Compare {
            key: self.key.clone(),
            target: CompareTarget::Create.into(),
            target_union: Some(TargetUnion::CreateRevision(self.create_revision)),
            ..Default::default()
        };
        TxnRequest { compare: vec![compare], success: vec![step(operation)], failure: vec![] }
    }

    fn read(&self) -> RangeRequest {
        RangeRequest { key: self.key.clone(), ..Default::default() }
    }
}

impl Prefixed<Contender> {
    fn key(&self) -> PrefixedKey {
        self.as_ref().map(|contender| contender.key.clone())
    }
}

impl Drop for Waiter {
    /// Removes the key in the server's own name, because the caller's token may have expired. The
    /// key may be a tenant's, so the command is allowed to change reserved keys.
    fn drop(&mut self) {
        let (false, Ok(runtime)) = (self.is_held, Handle::try_current()) else { return };
        let (proposer, key) = (self.proposer.clone(), &self.contender.get().key);
        let removal =
            if_unchanged(key.clone(), Some(Revision(self.written_at)), vec![delete(key.clone())]);
        let remove = move || proposer.propose(Command::txn(removal.clone()).internal());
        // The first attempt is queued at once, in case the member is stopping.
        let first_attempt = remove();
        runtime.spawn(async move {
            let mut outcome = first_attempt.await;
            // An attempt that timed out may still apply. That is harmless, because the comparison
            // can succeed only once.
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

/// etcd's Lock and Election services keep the text of an error, but turn its code into `Unknown`.
/// `Unavailable` is kept here, because it tells a client to try another member.
pub fn as_recipe_error(error: Status) -> Status {
    if error.code() == Code::Unavailable { error } else { Status::unknown(error.message()) }
}
