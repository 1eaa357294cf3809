//! The Watch service.

use std::sync::atomic::Ordering::Relaxed;

use chainfire_proto::etcdserverpb::watch_request::RequestUnion;
use chainfire_proto::etcdserverpb::{WatchCreateRequest, WatchRequest, WatchResponse};
use futures_util::{FutureExt, stream};
use tokio::time::{Instant, Interval, MissedTickBehavior};
use tonic::{Code, Request, Status};

use crate::api::auth::Credentials;
use crate::api::grpc::decode::RequestStream;
use crate::api::grpc::encode::Frame;
use crate::api::grpc::memory_quota::Share;
use crate::api::grpc::responder::{Recipient, SMALL_BYTES};
use crate::api::tenancy::Scope;
use crate::api::{Api, Reply, status};
use crate::net::Remote;
use crate::store::{KeyRange, Right};
use crate::watch::{Next, Response, WatchStream};

impl Api {
    pub async fn watch(
        &self,
        request: Request<RequestStream<WatchRequest>>,
    ) -> Reply<WatchResponse> {
        let (credentials, recipient) = (self.credentials(&request), Recipient::of(&request));
        let client = request.extensions().get::<Remote>().and_then(|remote| remote.address);
        let (metadata, _, requests) = request.into_parts();
        // The jitter keeps streams that were opened together from waking together.
        let period =
            self.config.watch_progress_notify_interval.mul_f64(1.0 + rand::random::<f64>() / 10.0);
        let mut progress = tokio::time::interval_at(Instant::now() + period, period);
        progress.set_missed_tick_behavior(MissedTickBehavior::Delay);

        let watchers = WatchStream::new(self.server.hub.clone(), self.max_message_bytes());
        client.inspect(|address| watchers.name_client(address.to_string()));
        let session = Box::new(Session {
            api: self.clone(),
            credentials,
            recipient,
            scope: None,
            requests: Some(requests),
            to_create: None,
            watchers,
            progress,
        });
        let responses = stream::try_unfold(session, |mut session| async {
            Ok(Some((session.next_response().await?, session)))
        });
        Ok(self.stream(&metadata, responses))
    }
}

impl Api {
    pub(in crate::api) fn has_room_for_watcher(&self) -> Result<(), Status> {
        let limit = self.config.max_watchers;
        match self.server.hub.stats.watchers.load(Relaxed) as usize {
            watchers if watchers < limit => Ok(()),
            _ => Err(status::over_limit("watchers", "max-watchers", limit)),
        }
    }
}

/// Runs only while the client has room for another response.
struct Session {
    api: Api,
    credentials: Credentials,
    recipient: Recipient,
    /// That of all its watchers, once it has had one.
    scope: Option<Scope>,
    /// A client may close its side and go on listening.
    requests: Option<RequestStream<WatchRequest>>,
    /// Set aside by `listen`, which may be dropped at any wait, and so cannot check rights.
    to_create: Option<WatchCreateRequest>,
    watchers: WatchStream,
    progress: Interval,
}

impl Session {
    async fn next_response(&mut self) -> Result<Frame<WatchResponse>, Status> {
        // The memory reserved for the last read, for the response that comes of it.
        let mut share = None;
        loop {
            // Requests and timers get their turn even when events never pause.
            if self.to_create.is_none() {
                self.listen(false).now_or_never().transpose()?;
            }
            if let Some(request) = self.to_create.take() {
                self.create(request).await?;
            }
            match self.watchers.next() {
                Next::Send(response) => {
                    self.scope.iter().try_for_each(|scope| self.api.check_alive(scope))?;
                    return self.pack(response, share).await;
                }
                Next::Read(read) => {
                    drop(share.take());
                    if read.bytes > SMALL_BYTES {
                        let reserved = self.api.room_in_stream(&self.recipient, read.bytes);
                        share = Some(Box::pin(reserved).await);
                    }
                    self.watchers.caught_up(self.api.blocking(|| read.run()).await?)
                }
                Next::Wait => {
                    share = None;
                    self.listen(true).await?
                }
            }
        }
    }

    async fn pack(
        &mut self,
        response: Response,
        share: Option<Share>,
    ) -> Result<Frame<WatchResponse>, Status> {
        match response {
            Response::Whole(mut response) => {
                self.api.complete(&mut response.header);
                self.api.pack(&self.recipient, response, share).await
            }
            Response::Encoded(mut head, events) => {
                self.api.complete(&mut head.header);
                self.api.pack_joined(&self.recipient, &head, events.bytes, share).await
            }
        }
    }

    /// As in etcd, a watcher's rights are checked here and never again.
    async fn admit(&mut self, request: &mut WatchCreateRequest) -> Result<(), Status> {
        let credentials = self.api.enter(self.credentials.clone()).await?;
        if *self.scope.get_or_insert_with(|| credentials.scope.clone()) != credentials.scope {
            return Err(Status::unavailable("chainfire: the user's tenant has changed"));
        }
        credentials.scope.add(request);
        self.watchers.hide_prefix(credentials.scope.prefix_length());
        let key = if request.key.is_empty() { &[0] } else { &request.key[..] };
        let range = KeyRange::new(key, &request.range_end);
        self.api.require(&credentials, |may| may.keys(Right::Read, range)).await?;
        self.api.has_room_for_watcher()
    }

    async fn create(&mut self, mut request: WatchCreateRequest) -> Result<(), Status> {
        match self.admit(&mut request).await {
            Ok(()) => self.watchers.create(request),
            // Clients give up on a rejected watcher, but open a broken stream again.
            Err(error) if error.code() == Code::Unavailable => return Err(error),
            Err(refusal) => self.watchers.reject(&status::as_go_error(&refusal)),
        }
        Ok(())
    }

    /// Waits for a request or a timer and acts on it, or, if `for_events`, until there are any.
    async fn listen(&mut self, for_events: bool) -> Result<(), Status> {
        let is_listening = self.watchers.is_listening();
        let request = async {
            match &mut self.requests {
                Some(requests) => self.api.next_request("watch", requests).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            request = request, if is_listening => match request?.map(|request| request.request_union) {
                Some(Some(RequestUnion::CreateRequest(create))) => self.to_create = Some(create),
                Some(Some(RequestUnion::CancelRequest(cancel))) => self.watchers.cancel(cancel.watch_id),
                Some(Some(RequestUnion::ProgressRequest(_))) => self.watchers.request_progress(),
                Some(None) => {}
                None => self.requests = None,
            },
            _ = self.progress.tick(), if is_listening => self.watchers.tick(),
            () = self.watchers.filled(), if for_events => {}
            else => {}
        }
        Ok(())
    }
}
