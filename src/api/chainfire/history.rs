//! The History service.

use std::sync::Arc;

use chainfire_proto::etcdserverpb::WatchCreateRequest;
use chainfire_proto::v1::{ChangesRequest, ChangesResponse, RevisionAtRequest, RevisionAtResponse};
use tonic::Status;

use crate::api::auth::Authorizer;
use crate::api::components::Components;
use crate::api::context::RequestContext;
use crate::api::grpc::{Response, ResponseEncoder, RpcResult, errors};
use crate::api::member::LocalMember;
use crate::api::reader::Reader;
use crate::api::tenancy::Prefixed;
use crate::history::RetainedHistory;
use crate::storage::wal;
use crate::store::{KeyRange, Right, Store, View};

pub struct HistoryService {
    store: Arc<Store>,
    log: wal::Reader,
    member: Arc<LocalMember>,
    authorizer: Arc<Authorizer>,
    reader: Arc<Reader>,
    encoder: Arc<ResponseEncoder>,
}

impl HistoryService {
    pub fn new(components: &Components) -> Self {
        Self {
            store: components.server.store.clone(),
            log: components.server.log.fork(),
            member: components.member.clone(),
            authorizer: components.authorizer.clone(),
            reader: components.reader.clone(),
            encoder: components.encoder.clone(),
        }
    }

    pub async fn changes(
        &self,
        mut context: RequestContext,
        request: ChangesRequest,
    ) -> RpcResult<ChangesResponse> {
        if request.key.is_empty() {
            return Err(errors::invalid("key is not provided"));
        }
        self.authorizer.authenticate_and_resolve_tenant(&mut context).await?;
        let scope = context.scope();
        // A tenant sees what a watch of the same range would show it.
        let ChangesRequest { key, range_end, from_revision, with_values, mut cursor } = request;
        let watch = WatchCreateRequest {
            key,
            range_end,
            start_revision: from_revision.max(1),
            ..Default::default()
        };
        let WatchCreateRequest { key, range_end, start_revision: from_revision, .. } =
            scope.to_prefixed(watch).into_inner();
        if let Some(cursor) = &mut cursor {
            cursor.key = scope.to_prefixed(cursor.key.clone()).into_inner();
        }
        let range = KeyRange::new(&key, &range_end);
        let view =
            self.authorizer.linearizable_view(&context, |it| it.check_keys(Right::Read, range));
        let (view, log) = (self.once_flushed(view.await?).await, self.log.fork());
        let header = self.member.header(view.flushed.revision);
        let request = ChangesRequest { key, range_end, from_revision, with_values, cursor };
        let page =
            self.reader.blocking(move || RetainedHistory { view: &view, log }.changes(&request));
        let mut page = ChangesResponse { header, ..page.await? };
        let cursor_key = page.next.iter_mut().map(|cursor| &mut cursor.key);
        for key in page.changes.iter_mut().map(|change| &mut change.key).chain(cursor_key) {
            *key = scope.to_client(Prefixed::new(key.clone()));
        }
        self.encoder.respond(&context.sink, page).await
    }

    pub async fn revision_at(
        &self,
        context: RequestContext,
        request: RevisionAtRequest,
    ) -> RpcResult<RevisionAtResponse> {
        let view = self.authorizer.linearizable_view(&context, |access| access.authenticated());
        let (view, log) = (self.once_flushed(view.await?).await, self.log.fork());
        let header = self.member.header(view.flushed.revision);
        let found = self
            .reader
            .blocking(move || RetainedHistory { view: &view, log }.revision_at(request.time));
        let revision =
            found.await?.map_err(|error| Status::out_of_range(format!("chainfire: {error}")))?;
        Ok(Response::new(RevisionAtResponse { header, revision: revision.0 }))
    }

    /// Returns a view that has flushed everything that `view` has applied.
    async fn once_flushed(&self, view: Arc<View>) -> Arc<View> {
        let index = view.applied.index;
        drop(view);
        self.store.view_when(|view| view.flushed.applied.index >= index).await
    }
}
