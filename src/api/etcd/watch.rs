//! The Watch service. It connects a client's stream to a [`WatchStream`], which holds the watchers.

use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::etcdserverpb::watch_request::RequestUnion;
use chainfire_proto::etcdserverpb::{WatchCreateRequest, WatchRequest, WatchResponse};
use futures_util::{FutureExt, stream};
use tokio::time::{Instant, Interval, MissedTickBehavior};
use tonic::{Code, Status};

use crate::api::auth::Authorizer;
use crate::api::components::Components;
use crate::api::context::RequestContext;
use crate::api::events::EventSource;
use crate::api::grpc::{
    MAX_UNRESERVED_BYTES, Permit, RequestStream, ResponseEncoder, ResponseMessage, RpcResult,
    StreamTerminator, errors,
};
use crate::api::member::LocalMember;
use crate::api::reader::Reader;
use crate::api::tenancy::{Prefixed, TenantScope};
use crate::store::{KeyRange, Right, Store};
use crate::watch::{self, Hub, Next, WatchStream};

#[derive(Clone)]
pub struct WatchService {
    store: Arc<Store>,
    hub: Arc<Hub>,
    member: Arc<LocalMember>,
    authorizer: Arc<Authorizer>,
    reader: Arc<Reader>,
    /// Used only for its limit on the number of watchers. The events come from `hub`.
    events: Arc<EventSource>,
    encoder: Arc<ResponseEncoder>,
    streams: Arc<StreamTerminator>,
    progress_interval: Duration,
    fragment_bytes: usize,
}

impl WatchService {
    pub fn new(components: &Components) -> Self {
        Self {
            store: components.server.store.clone(),
            hub: components.server.hub.clone(),
            member: components.member.clone(),
            authorizer: components.authorizer.clone(),
            reader: components.reader.clone(),
            events: components.events.clone(),
            encoder: components.encoder.clone(),
            streams: components.streams.clone(),
            progress_interval: components.config.watch_progress_notify_interval,
            fragment_bytes: components.max_message_bytes,
        }
    }

    pub async fn watch(
        &self,
        context: RequestContext,
        requests: RequestStream<WatchRequest>,
    ) -> RpcResult<WatchResponse> {
        // The jitter keeps streams that were opened together from waking together.
        let period = self.progress_interval.mul_f64(1.0 + rand::random::<f64>() / 10.0);
        let mut progress = tokio::time::interval_at(Instant::now() + period, period);
        progress.set_missed_tick_behavior(MissedTickBehavior::Delay);

        let watch_stream = WatchStream::new(self.hub.clone(), self.fragment_bytes);
        context.client_address.inspect(|address| watch_stream.set_client(address.to_string()));
        let options = context.stream_options;
        let session = Box::new(WatchSession {
            service: self.clone(),
            context,
            scope: None,
            requests: Some(requests),
            to_create: None,
            watch_stream,
            progress,
        });
        let responses = stream::try_unfold(session, |mut session| async {
            Ok(Some((session.next_response().await?, session)))
        });
        Ok(self.streams.open_ended(options, responses))
    }
}

/// The state of one Watch RPC.
///
/// It has no task of its own, and runs only while the connection can take another response. A
/// client that stops reading therefore causes no further work.
struct WatchSession {
    service: WatchService,
    /// The context in which the stream was opened. The tenant is resolved anew for each watcher.
    context: RequestContext,
    /// The scope that all watchers of the stream share. The first create request sets it.
    scope: Option<TenantScope>,
    /// The client's requests, until it closes its side. It still gets events after that.
    requests: Option<RequestStream<WatchRequest>>,
    /// A create request that has been received but not yet checked. `receive` cannot check it,
    /// because the check may wait, and the future of `receive` may be dropped while it waits.
    to_create: Option<WatchCreateRequest>,
    watch_stream: WatchStream,
    progress: Interval,
}

/// What ends the wait in [`WatchSession::receive`], besides the progress timer.
#[derive(Clone, Copy, PartialEq)]
enum Wake {
    OnRequest,
    OnRequestOrEvent,
}

impl WatchSession {
    async fn next_response(&mut self) -> Result<ResponseMessage<WatchResponse>, Status> {
        // The memory reserved for the latest history read. It is passed on to the response of that
        // read.
        let mut permit = None;
        loop {
            // Requests and the progress timer are served even when events never pause.
            if self.to_create.is_none() {
                self.receive(Wake::OnRequest).now_or_never().transpose()?;
            }
            if let Some(request) = self.to_create.take() {
                self.create(request).await?;
            }
            let WatchService { store, reader, encoder, .. } = &self.service;
            match self.watch_stream.next() {
                Next::Send(response) => {
                    self.scope.iter().try_for_each(|scope| scope.check_exists(store))?;
                    return self.prepare_response(response, permit).await;
                }
                Next::Read(read) => {
                    drop(permit.take());
                    if read.bytes > MAX_UNRESERVED_BYTES {
                        let reserving = encoder.reserve_in_stream(&self.context.sink, read.bytes);
                        permit = Some(Box::pin(reserving).await);
                    }
                    self.watch_stream.finish_read(reader.blocking(|| read.run()).await?)
                }
                Next::Wait => {
                    permit = None;
                    self.receive(Wake::OnRequestOrEvent).await?
                }
            }
        }
    }

    async fn prepare_response(
        &mut self,
        response: watch::Response,
        permit: Option<Permit>,
    ) -> Result<ResponseMessage<WatchResponse>, Status> {
        let WatchService { member, encoder, .. } = &self.service;
        match response {
            watch::Response::Unencoded(mut response) => {
                member.complete_header(&mut response.header);
                encoder.prepare_message(&self.context.sink, response, permit).await
            }
            watch::Response::Encoded(mut head, events) => {
                member.complete_header(&mut head.header);
                encoder
                    .prepare_message_with_tail(&self.context.sink, &head, events.bytes, permit)
                    .await
            }
        }
    }

    async fn create(&mut self, request: WatchCreateRequest) -> Result<(), Status> {
        match self.authorize_create(request).await {
            Ok(request) => self.watch_stream.create(request.into_inner()),
            // Clients give up on a rejected watcher, but they reopen a stream that has failed.
            Err(error) if error.code() == Code::Unavailable => return Err(error),
            Err(refusal) => self.watch_stream.reject(&errors::as_go_error(&refusal)),
        }
        Ok(())
    }

    /// Checks a create request. As in etcd, a watcher's permissions are checked only here.
    async fn authorize_create(
        &mut self,
        request: WatchCreateRequest,
    ) -> Result<Prefixed<WatchCreateRequest>, Status> {
        let (WatchService { authorizer, events, .. }, mut context) =
            (&self.service, self.context.clone());
        authorizer.authenticate_and_resolve_tenant(&mut context).await?;
        let scope = context.scope();
        if self.scope.get_or_insert_with(|| scope.clone()) != scope {
            return Err(Status::unavailable("chainfire: the user's tenant has changed"));
        }
        // Events are encoded before they come here, so the watch stream removes the prefix itself.
        self.watch_stream.hide_prefix(scope.prefix_length());
        let request = scope.to_prefixed(request);
        let WatchCreateRequest { key, range_end, .. } = request.get();
        let range = KeyRange::new(if key.is_empty() { &[0] } else { key }, range_end);
        authorizer.check(&context, |access| access.check_keys(Right::Read, range)).await?;
        events.check_watcher_limit()?;
        Ok(request)
    }

    /// Waits for a request or the progress timer, and acts on it.
    async fn receive(&mut self, wake: Wake) -> Result<(), Status> {
        let accepts_requests = self.watch_stream.accepts_requests();
        let request = async {
            match &mut self.requests {
                Some(requests) => self.service.streams.next_request("watch", requests).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            request = request, if accepts_requests => match request?.map(|request| request.request_union) {
                Some(Some(RequestUnion::CreateRequest(create))) => self.to_create = Some(create),
                Some(Some(RequestUnion::CancelRequest(cancel))) => self.watch_stream.cancel(cancel.watch_id),
                Some(Some(RequestUnion::ProgressRequest(_))) => self.watch_stream.request_progress(),
                Some(None) => {}
                None => self.requests = None,
            },
            _ = self.progress.tick(), if accepts_requests => self.watch_stream.tick(),
            () = self.watch_stream.wait_for_delivery(), if wake == Wake::OnRequestOrEvent => {}
            else => {}
        }
        Ok(())
    }
}
