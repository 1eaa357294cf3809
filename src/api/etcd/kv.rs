//! The KV service.

use std::sync::Arc;
use std::time::Instant;

use chainfire_proto::etcdserverpb::request_op::Request as Operation;
use chainfire_proto::etcdserverpb::response_op::Response as Outcome;
use chainfire_proto::etcdserverpb::{
    CompactionRequest, CompactionResponse, DeleteRangeRequest, DeleteRangeResponse, PutRequest,
    PutResponse, RangeRequest, RangeResponse, RangeStreamResponse, TxnRequest, TxnResponse,
};
use chainfire_proto::internal::command::Kind;
use prost::Message;
use tonic::{Request, Status};

use super::pages::Chunks;
use super::validate;
use crate::api::auth::Credentials;
use crate::api::consistency::{WriteConsistency, consistency, write_consistency};
use crate::api::grpc::encode::Response;
use crate::api::grpc::memory_quota::Share;
use crate::api::grpc::responder;
use crate::api::grpc::responder::{LONG_BYTES, Recipient, SMALL_BYTES};
use crate::api::tenancy::Scope;
use crate::api::{Api, Reply, status};
use crate::server::ReadConsistency;
use crate::services::tenants::Outgoing;
use crate::store;
use crate::store::{Output, ReadMode, SizeEstimate, View};

impl Api {
    pub async fn range(&self, request: Request<RangeRequest>) -> Reply<RangeResponse> {
        let recipient = Recipient::of(&request);
        let consistency = consistency(&request, request.get_ref().serializable)?;
        if consistency == ReadConsistency::Linearizable
            && self.refuses_as_learner(request.extensions())
        {
            return Err(status::not_for_learners());
        }
        let (credentials, mut request) = self.open(request);
        validate::range(&request)?;
        let credentials = self.enter(credentials).await?;
        credentials.scope.add(&mut request);
        let view = self.view_for(&credentials, consistency, |may| may.range(&request)).await?;
        let (began, metrics) = (Instant::now(), &self.metrics);
        // For the commonest read, trying is cheaper than weighing.
        if request.range_end.is_empty()
            && let Ok(mut response) = view.range(&request, ReadMode::NonBlocking)
            && response.kvs.iter().all(|kv| kv.key.len() + kv.value.len() <= SMALL_BYTES)
        {
            metrics.range_success.observe(began.elapsed().as_secs_f64());
            credentials.scope.strip(&mut response);
            return Ok(Response::new(RangeResponse {
                header: self.header(view.revision),
                ..response
            }));
        }
        let reply = Box::pin(self.weighed_range(recipient, credentials.scope, view, request)).await;
        let durations = if reply.is_ok() { &metrics.range_success } else { &metrics.range_failure };
        durations.observe(began.elapsed().as_secs_f64());
        reply
    }

    pub async fn range_stream(&self, request: Request<RangeRequest>) -> Reply<RangeStreamResponse> {
        let (credentials, recipient) = (self.credentials(&request), Recipient::of(&request));
        let consistency = consistency(&request, request.get_ref().serializable)?;
        let (metadata, _, mut request) = request.into_parts();
        validate::range(&request)?;
        if let Some(obstacle) = View::obstacle_to_streaming(&request) {
            return Err(Status::unimplemented(format!("RangeStream does not support {obstacle}")));
        }
        let credentials = self.enter(credentials).await?;
        credentials.scope.add(&mut request);
        let view = self.view_for(&credentials, consistency, |may| may.range(&request)).await?;
        let chunks =
            Chunks::stream(self.clone(), recipient, credentials.scope, request, view.revision);
        Ok(self.finite_stream(&metadata, chunks))
    }

    pub async fn put(&self, request: Request<PutRequest>) -> Reply<PutResponse> {
        let (recipient, write_consistency) =
            (Recipient::of(&request), write_consistency(&request)?);
        let (credentials, mut request) = self.open(request);
        validate::put(&request)?;
        let credentials = self.enter(credentials).await?;
        credentials.scope.add(&mut request);
        let (wants_previous, command) = (request.prev_kv, Kind::Put(request));
        let share = match wants_previous {
            true => self.room_for_outcome(&recipient, &credentials, &command).await?,
            false => None,
        };
        let applied = self.write(&credentials, command).await?;
        let Output::Kv(Outcome::ResponsePut(response)) = applied.output else { unreachable!() };
        let response = PutResponse { header: self.header(applied.revision), ..response };
        self.answer(response, share, write_consistency).await
    }

    pub async fn delete_range(
        &self,
        request: Request<DeleteRangeRequest>,
    ) -> Reply<DeleteRangeResponse> {
        self.delete_as(request, |response| response).await
    }

    pub async fn delete_as<T: Message + Default + 'static>(
        &self,
        request: Request<DeleteRangeRequest>,
        convert: fn(DeleteRangeResponse) -> T,
    ) -> Reply<T> {
        let (recipient, write_consistency) =
            (Recipient::of(&request), write_consistency(&request)?);
        let (credentials, mut request) = self.open(request);
        validate::key(&request.key)?;
        let credentials = self.enter(credentials).await?;
        credentials.scope.add(&mut request);
        let command = Kind::DeleteRange(request);
        let share = self.room_for_outcome(&recipient, &credentials, &command).await?;
        let applied = self.write(&credentials, command).await?;
        let Output::Kv(Outcome::ResponseDeleteRange(response)) = applied.output else {
            unreachable!()
        };
        let response = DeleteRangeResponse { header: self.header(applied.revision), ..response };
        self.answer(convert(response), share, write_consistency).await
    }

    pub async fn txn(&self, request: Request<TxnRequest>) -> Reply<TxnResponse> {
        let (recipient, write_consistency) =
            (Recipient::of(&request), write_consistency(&request)?);
        let consistency = consistency(&request, is_serializable(request.get_ref()))?;
        let (credentials, mut txn) = self.open(request);
        validate::txn(&txn, self.config.max_txn_ops)?;
        let credentials = self.enter(credentials).await?;
        credentials.scope.add(&mut txn);
        if store::is_read_only(&txn) {
            return Box::pin(self.read_only_txn(&recipient, &credentials, consistency, txn)).await;
        }
        let command = Kind::Txn(txn);
        let share = self.room_for_outcome(&recipient, &credentials, &command).await?;
        let applied = self.write(&credentials, command).await?;
        let Output::Kv(Outcome::ResponseTxn(mut response)) = applied.output else { unreachable!() };
        self.complete(&mut response.header);
        self.answer(response, share, write_consistency).await
    }

    pub async fn compact(&self, request: Request<CompactionRequest>) -> Reply<CompactionResponse> {
        let (credentials, CompactionRequest { revision, physical }) = self.open(request);
        self.write(&credentials, Kind::Compact(revision)).await?;
        if physical {
            self.server.store.view_when(|view| view.pruned_revision >= revision).await;
        }
        Ok(Response::new(CompactionResponse { header: self.current_header() }))
    }
}

impl Api {
    pub(in crate::api) async fn answer<T: Message + Default + 'static>(
        &self,
        message: T,
        share: Option<Share>,
        write_consistency: WriteConsistency,
    ) -> Reply<T> {
        let response = match share {
            None => Response::new(message),
            Some(share) => Response::encoded(Box::pin(self.encode(message, share)).await?),
        };
        match write_consistency {
            WriteConsistency::Majority => Ok(response),
            WriteConsistency::All => Box::pin(self.once_on_all_voters(response)).await,
        }
    }

    async fn weighed_range(
        &self,
        recipient: Recipient,
        scope: Scope,
        view: Arc<View>,
        request: RangeRequest,
    ) -> Reply<RangeResponse> {
        let (header, weighed) = (self.header(view.revision), request.clone());
        let SizeEstimate { bytes, is_exact, rest } =
            self.read(view.clone(), move |view, mode| view.estimate_range(&weighed, mode)).await?;
        // The outline counts keys as they are stored, so it cannot foretell a tenant's length.
        let takes_pieces = recipient.takes_pieces && scope.is_whole();
        let count = rest.count;
        if is_exact && bytes > LONG_BYTES && takes_pieces {
            let rest = RangeResponse { header, ..rest };
            return self.long_range(recipient, view, request, &rest, bytes);
        }
        self.read_whole(&recipient, scope, view, bytes, move |view, mode| {
            Ok(RangeResponse { header, count, ..view.page(&request, usize::MAX, mode)? })
        })
        .await
    }

    async fn read_only_txn(
        &self,
        recipient: &Recipient,
        credentials: &Credentials,
        consistency: ReadConsistency,
        txn: TxnRequest,
    ) -> Reply<TxnResponse> {
        let view = self.view_for(credentials, consistency, |may| may.txn(&txn)).await?;
        let (header, txn) = (self.header(view.revision), Arc::new(txn));
        let weighed = txn.clone();
        let bytes = self
            .read(view.clone(), move |view, mode| view.estimate_txn_size(&weighed, mode))
            .await?;
        self.read_whole(recipient, credentials.scope.clone(), view, bytes, move |view, mode| {
            Ok(TxnResponse { header, ..view.read_txn(&txn, mode)? })
        })
        .await
    }

    /// Answers with a read of about `bytes`, once there is room for it.
    async fn read_whole<T: Message + Outgoing + Default + 'static>(
        &self,
        recipient: &Recipient,
        scope: Scope,
        view: Arc<View>,
        bytes: usize,
        read: impl Fn(&View, ReadMode) -> store::Result<T> + Send + 'static,
    ) -> Reply<T> {
        let read = move |view: &View, mode| {
            let mut response = read(view, mode)?;
            scope.strip(&mut response);
            Ok(response)
        };
        let Some(share) = self.room_for(recipient, bytes).await? else {
            return self.read(view, read).await.map(Response::new);
        };
        // The share goes with the work, which runs on if the client gives up.
        let work = move || Ok(responder::encode(&read(&view, ReadMode::Blocking)?, share));
        self.blocking(work).await?.map(Response::encoded)
    }

    /// Room for what a write will answer with. Once applied, it could no longer be refused.
    async fn room_for_outcome(
        &self,
        recipient: &Recipient,
        credentials: &Credentials,
        command: &Kind,
    ) -> Result<Option<Share>, Status> {
        if let Ok(..=SMALL_BYTES) =
            self.server.store.view().estimate_command_size(command, ReadMode::NonBlocking)
        {
            return Ok(None);
        }
        Box::pin(async {
            // A caller without the rights gets no room, and its refusal when the write applies.
            let allowed = self
                .view_for(credentials, ReadConsistency::Local, |may| may.command(command))
                .await;
            let (Ok(view), command) = (allowed, command.clone()) else { return Ok(None) };
            let bytes = self
                .read(view, move |view, mode| view.estimate_command_size(&command, mode))
                .await?;
            self.room_for(recipient, bytes).await
        })
        .await
    }
}

fn is_serializable(txn: &TxnRequest) -> bool {
    txn.success.iter().chain(&txn.failure).all(
        |operation| matches!(&operation.request, Some(Operation::RequestRange(range)) if range.serializable),
    )
}
