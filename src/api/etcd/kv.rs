//! The KV service.

use std::sync::Arc;
use std::time::Instant;

use chainfire_proto::etcdserverpb::request_op::Request as Operation;
use chainfire_proto::etcdserverpb::{
    CompactionRequest, CompactionResponse, DeleteRangeRequest, DeleteRangeResponse, PutRequest,
    PutResponse, RangeRequest, RangeResponse, RangeStreamResponse, TxnRequest, TxnResponse,
};
use chainfire_proto::internal::command::Kind;
use prometheus::Histogram;
use prost::Message;
use tonic::Status;

use super::pages::Pager;
use super::validate;
use crate::api::auth::Authorizer;
use crate::api::client_proposer::ClientProposer;
use crate::api::components::Components;
use crate::api::consistency::WriteConsistency;
use crate::api::context::RequestContext;
use crate::api::grpc::{
    LARGE_RESPONSE_BYTES, MAX_UNRESERVED_BYTES, Permit, Response, ResponseEncoder, RpcResult,
    StreamTerminator, errors,
};
use crate::api::member::LocalMember;
use crate::api::reader::Reader;
use crate::api::tenancy::Prefixed;
use crate::metrics::Buckets;
use crate::server::{Command, ReadConsistency};
use crate::services::tenants::RemovePrefix;
use crate::store::{self, ReadMode, Revision, SizeEstimate, Store, View};

pub struct KvService {
    store: Arc<Store>,
    member: Arc<LocalMember>,
    authorizer: Arc<Authorizer>,
    reader: Arc<Reader>,
    proposer: Arc<ClientProposer>,
    encoder: Arc<ResponseEncoder>,
    streams: Arc<StreamTerminator>,
    pager: Arc<Pager>,
    max_txn_ops: usize,
    successful_ranges: Histogram,
    failed_ranges: Histogram,
}

impl KvService {
    pub fn new(components: &Components) -> Self {
        let durations = components.registry.histograms(
            "etcd_server_range_duration_seconds",
            "Time to read a Range from the store.",
            Buckets(0.0001, 20),
            &["success"],
        );
        Self {
            store: components.server.store.clone(),
            member: components.member.clone(),
            authorizer: components.authorizer.clone(),
            reader: components.reader.clone(),
            proposer: components.proposer.clone(),
            encoder: components.encoder.clone(),
            streams: components.streams.clone(),
            pager: Arc::new(Pager::new(components)),
            max_txn_ops: components.config.max_txn_ops,
            successful_ranges: durations.with_label_values(&["true"]),
            failed_ranges: durations.with_label_values(&["false"]),
        }
    }

    pub async fn range(
        &self,
        mut context: RequestContext,
        request: RangeRequest,
    ) -> RpcResult<RangeResponse> {
        let consistency = context.read_consistency(request.serializable)?;
        if consistency == ReadConsistency::Linearizable
            && self.member.must_refuse_because_learner(context.is_embedded_client)
        {
            return Err(errors::not_for_learners());
        }
        validate::range(&request)?;
        self.authorizer.authenticate_and_resolve_tenant(&mut context).await?;
        let request = context.scope().to_prefixed(request);
        let view = self
            .authorizer
            .view(&context, consistency, |access| access.check_range(request.get()))
            .await?;
        let began = Instant::now();
        let response = match read_small_key(&view, &request) {
            Some(response) => {
                let header = self.member.header(view.revision);
                Ok(Response::new(RangeResponse { header, ..context.scope().to_client(response) }))
            }
            None => Box::pin(self.estimate_and_read_range(&context, view, request)).await,
        };
        let durations =
            if response.is_ok() { &self.successful_ranges } else { &self.failed_ranges };
        durations.observe(began.elapsed().as_secs_f64());
        response
    }

    pub async fn range_stream(
        &self,
        mut context: RequestContext,
        request: RangeRequest,
    ) -> RpcResult<RangeStreamResponse> {
        let consistency = context.read_consistency(request.serializable)?;
        validate::range(&request)?;
        if let Some(obstacle) = View::obstacle_to_streaming(&request) {
            return Err(Status::unimplemented(format!("RangeStream does not support {obstacle}")));
        }
        self.authorizer.authenticate_and_resolve_tenant(&mut context).await?;
        let request = context.scope().to_prefixed(request);
        let view = self
            .authorizer
            .view(&context, consistency, |access| access.check_range(request.get()))
            .await?;
        let options = context.stream_options;
        Ok(self.streams.finite(options, self.pager.range_stream(context, request, view.revision)))
    }

    pub async fn put(
        &self,
        mut context: RequestContext,
        request: PutRequest,
    ) -> RpcResult<PutResponse> {
        let consistency = context.write_consistency()?;
        validate::put(&request)?;
        self.authorizer.authenticate_and_resolve_tenant(&mut context).await?;
        let wants_prev_kv = request.prev_kv;
        let command = context.scope().to_prefixed(request).map(Command::put);
        let permit = match wants_prev_kv {
            true => self.reserve_for_write(&context, command.get().kind()).await?,
            false => None,
        };
        let applied = self.proposer.propose_for_tenant(&context, command).await?;
        let response =
            PutResponse { header: self.member.header(applied.revision), ..applied.output };
        self.respond_to_write(response, permit, consistency).await
    }

    pub async fn delete_range(
        &self,
        context: RequestContext,
        request: DeleteRangeRequest,
    ) -> RpcResult<DeleteRangeResponse> {
        self.delete_range_with(context, request, |response| response).await
    }

    /// Serves a DeleteRange on behalf of another RPC, whose response `convert` builds.
    pub(super) async fn delete_range_with<T: Message + 'static>(
        &self,
        mut context: RequestContext,
        request: DeleteRangeRequest,
        convert: impl FnOnce(DeleteRangeResponse) -> T,
    ) -> RpcResult<T> {
        let consistency = context.write_consistency()?;
        validate::key(&request.key)?;
        self.authorizer.authenticate_and_resolve_tenant(&mut context).await?;
        let command = context.scope().to_prefixed(request).map(Command::delete_range);
        let permit = self.reserve_for_write(&context, command.get().kind()).await?;
        let applied = self.proposer.propose_for_tenant(&context, command).await?;
        let response =
            DeleteRangeResponse { header: self.member.header(applied.revision), ..applied.output };
        self.respond_to_write(convert(response), permit, consistency).await
    }

    pub async fn txn(
        &self,
        mut context: RequestContext,
        request: TxnRequest,
    ) -> RpcResult<TxnResponse> {
        let write_consistency = context.write_consistency()?;
        let read_consistency = context.read_consistency(is_serializable(&request))?;
        validate::txn(&request, self.max_txn_ops)?;
        self.authorizer.authenticate_and_resolve_tenant(&mut context).await?;
        let txn = context.scope().to_prefixed(request);
        if store::is_read_only(txn.get()) {
            return Box::pin(self.read_only_txn(&context, read_consistency, txn)).await;
        }
        let command = txn.map(Command::txn);
        let permit = self.reserve_for_write(&context, command.get().kind()).await?;
        let mut response = self.proposer.propose_for_tenant(&context, command).await?.output;
        self.member.complete_header(&mut response.header);
        self.respond_to_write(response, permit, write_consistency).await
    }

    pub async fn compact(
        &self,
        context: RequestContext,
        request: CompactionRequest,
    ) -> RpcResult<CompactionResponse> {
        let CompactionRequest { revision, physical } = request;
        self.proposer.propose(&context, Command::compact(Revision(revision))).await?;
        if physical {
            self.store.view_when(|view| view.pruned_revision >= revision).await;
        }
        Ok(Response::new(CompactionResponse { header: self.member.current_header() }))
    }

    /// Estimates the size of a range from the index, and by that chooses how to read and send it.
    async fn estimate_and_read_range(
        &self,
        context: &RequestContext,
        view: Arc<View>,
        request: Prefixed<RangeRequest>,
    ) -> RpcResult<RangeResponse> {
        let (header, range) = (self.member.header(view.revision), request.get().clone());
        let SizeEstimate { bytes, is_exact, rest } = self
            .reader
            .read(view.clone(), move |view, mode| view.estimate_range(&range, mode))
            .await?;
        // A response in pieces must announce its exact length. The estimate counts stored keys, so
        // it is too high for a tenant.
        let can_send_pieces =
            is_exact && context.sink.accepts_pieces && context.scope().has_no_tenant();
        if bytes > LARGE_RESPONSE_BYTES && can_send_pieces {
            let other_fields = RangeResponse { header, ..rest };
            return self.pager.long_range(
                context.sink.clone(),
                view,
                request,
                &other_fields,
                bytes,
            );
        }
        let count = rest.count;
        self.reserve_and_read(context, view, bytes, move |view, mode| {
            let whole = request.try_map(|request| view.page(request, usize::MAX, mode))?;
            Ok(whole.map(|whole| RangeResponse { header, count, ..whole }))
        })
        .await
    }

    async fn read_only_txn(
        &self,
        context: &RequestContext,
        consistency: ReadConsistency,
        txn: Prefixed<TxnRequest>,
    ) -> RpcResult<TxnResponse> {
        let view =
            self.authorizer.view(context, consistency, |access| access.txn(txn.get())).await?;
        let (header, txn) = (self.member.header(view.revision), Arc::new(txn));
        let estimated = txn.clone();
        let estimate = move |view: &View, mode| view.estimate_txn_size(estimated.get(), mode);
        let bytes = self.reader.read(view.clone(), estimate).await?;
        self.reserve_and_read(context, view, bytes, move |view, mode| {
            txn.try_map(|txn| Ok(TxnResponse { header, ..view.read_txn(txn, mode)? }))
        })
        .await
    }

    /// Reserves `bytes` of the memory quota, and then reads the whole response.
    async fn reserve_and_read<T: Message + RemovePrefix + 'static>(
        &self,
        context: &RequestContext,
        view: Arc<View>,
        bytes: usize,
        read: impl Fn(&View, ReadMode) -> store::Result<Prefixed<T>> + Send + 'static,
    ) -> RpcResult<T> {
        let scope = context.scope().clone();
        let read = move |view: &View, mode| Ok(scope.to_client(read(view, mode)?));
        let Some(permit) = self.encoder.reserve(&context.sink, bytes).await? else {
            return self.reader.read(view, read).await.map(Response::new);
        };
        // The job owns the permit, because it runs to its end even if the client gives up.
        let job = move || Ok(permit.encode(&read(&view, ReadMode::Blocking)?));
        self.reader.blocking(job).await?.map(Response::encoded)
    }

    /// Reserves memory for the response to a write. The memory is reserved before the write is
    /// proposed, because an applied write can no longer be refused.
    async fn reserve_for_write(
        &self,
        context: &RequestContext,
        command: &Kind,
    ) -> Result<Option<Permit>, Status> {
        if let Ok(..=MAX_UNRESERVED_BYTES) =
            self.store.view().estimate_command_size(command, ReadMode::NonBlocking)
        {
            return Ok(None);
        }
        Box::pin(async {
            // A caller without permission reserves nothing, and is refused when the write is
            // applied.
            let allowed = self
                .authorizer
                .view(context, ReadConsistency::Local, |access| access.check_command(command));
            let Ok(view) = allowed.await else { return Ok(None) };
            let command = command.clone();
            let bytes = self
                .reader
                .read(view, move |view, mode| view.estimate_command_size(&command, mode))
                .await?;
            self.encoder.reserve(&context.sink, bytes).await
        })
        .await
    }

    async fn respond_to_write<T: Message + 'static>(
        &self,
        message: T,
        permit: Option<Permit>,
        consistency: WriteConsistency,
    ) -> RpcResult<T> {
        let response = self.encoder.respond_with_permit(message, permit).await?;
        self.proposer.await_consistency(consistency, response).await
    }
}

/// Tries the commonest read, of one key with a small value in memory. Trying it is cheaper than
/// estimating its size first.
fn read_small_key(
    view: &View,
    request: &Prefixed<RangeRequest>,
) -> Option<Prefixed<RangeResponse>> {
    if !request.get().range_end.is_empty() {
        return None;
    }
    let response = request.try_map(|request| view.range(request, ReadMode::NonBlocking)).ok()?;
    let is_small =
        response.get().kvs.iter().all(|kv| kv.key.len() + kv.value.len() <= MAX_UNRESERVED_BYTES);
    is_small.then_some(response)
}

/// As in etcd, a transaction is serializable if all of its operations are serializable ranges.
fn is_serializable(txn: &TxnRequest) -> bool {
    txn.success.iter().chain(&txn.failure).all(
        |operation| matches!(&operation.request, Some(Operation::RequestRange(range)) if range.serializable),
    )
}
