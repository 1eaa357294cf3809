//! Reads ranges a page at a time, so that the memory they need does not grow with their length.

use std::sync::Arc;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::range_request::SortTarget;
use chainfire_proto::etcdserverpb::{RangeRequest, RangeResponse, RangeStreamResponse};
use futures_util::{Stream, StreamExt, stream};
use prost::Message;
use tokio::sync::mpsc;
use tonic::Status;

use crate::api::components::Components;
use crate::api::context::RequestContext;
use crate::api::grpc::{
    self, MAX_UNREAD_TIME, PAGE_BYTES, Response, ResponseEncoder, ResponseMessage, ResponseSink,
    RpcResult,
};
use crate::api::member::LocalMember;
use crate::api::reader::Reader;
use crate::api::tenancy::Prefixed;
use crate::store::{self, ReadMode, Revision, Store, View};

const PAGE_KEYS: i64 = 1000;

/// Serves RangeStream, and the unary ranges that are too long to encode at once.
pub struct Pager {
    store: Arc<Store>,
    member: Arc<LocalMember>,
    reader: Arc<Reader>,
    encoder: Arc<ResponseEncoder>,
}

impl Pager {
    pub fn new(components: &Components) -> Self {
        Self {
            store: components.server.store.clone(),
            member: components.member.clone(),
            reader: components.reader.clone(),
            encoder: components.encoder.clone(),
        }
    }

    /// Returns the responses of a RangeStream. `revision` is the store's revision at its start.
    pub fn range_stream(
        self: &Arc<Self>,
        context: RequestContext,
        request: Prefixed<RangeRequest>,
        revision: Revision,
    ) -> impl Stream<Item = Result<ResponseMessage<RangeStreamResponse>, Status>> + use<> {
        let remaining = Some(RemainingRange::new(request, revision));
        let range = RangeStream {
            pager: self.clone(),
            context,
            remaining,
            header_revision: revision,
            sent_keys: 0,
        };
        stream::try_unfold(range, RangeStream::next)
    }

    /// Responds to a unary Range in pieces: first `other_fields`, and then the pages of `kvs`,
    /// which take exactly `kvs_bytes`. The request must not be a tenant's.
    ///
    /// Concatenated protobuf messages decode as one, so the client sees a single response. All
    /// pages are read from `view`, so a compaction cannot interrupt them.
    pub fn long_range(
        self: &Arc<Self>,
        sink: ResponseSink,
        view: Arc<View>,
        request: Prefixed<RangeRequest>,
        other_fields: &RangeResponse,
        kvs_bytes: usize,
    ) -> RpcResult<RangeResponse> {
        let first_piece = Bytes::from(grpc::prefixed(other_fields, kvs_bytes)?);
        let (sender, pages) = mpsc::channel(1);
        // A separate task can release the view when the client stops reading. The response's body
        // could not, because it is not polled then.
        tokio::spawn(self.clone().send_pages(sink, view, request, sender));

        let pages = stream::try_unfold((pages, kvs_bytes), |(mut pages, missing)| async move {
            match pages.recv().await {
                None if missing == 0 => Ok(None),
                Some(page) if page.len() <= missing => {
                    let missing = missing - page.len();
                    Ok(Some((page, (pages, missing))))
                }
                _ => Err(Status::unavailable("chainfire: the range could not be finished")),
            }
        });
        Ok(Response::in_pieces(stream::iter([Ok(first_piece)]).chain(pages)))
    }

    async fn send_pages(
        self: Arc<Self>,
        sink: ResponseSink,
        view: Arc<View>,
        request: Prefixed<RangeRequest>,
        pages: mpsc::Sender<Bytes>,
    ) {
        let mut next = Some(RemainingRange::new(request, view.revision));
        while let Some(remaining) = next
            && let Ok(Ok(slot)) = tokio::time::timeout(MAX_UNREAD_TIME, pages.reserve()).await
        {
            let _reading = self.encoder.begin_page_read().await;
            let permit = tokio::select! {
                permit = self.encoder.reserve_page(&sink) => permit,
                () = pages.closed() => return,
            };
            let view = view.clone();
            let read = self.reader.blocking(move || {
                let (RangeResponse { kvs, .. }, rest) =
                    remaining.read_page(&view, ReadMode::Blocking)?;
                Ok((
                    permit.attach(RangeResponse { kvs, ..Default::default() }.encode_to_vec()),
                    rest,
                ))
            });
            let Ok((page, rest)) = read.await else { return };
            slot.send(page);
            next = rest;
        }
    }
}

/// The state of a RangeStream. It holds no view between two responses, so a slow client costs no
/// memory, but a compaction can pass its revision and end it.
struct RangeStream {
    pager: Arc<Pager>,
    context: RequestContext,
    /// The keys still to be sent, or `None` after the last response.
    remaining: Option<RemainingRange>,
    header_revision: Revision,
    sent_keys: i64,
}

impl RangeStream {
    async fn next(
        mut self,
    ) -> Result<Option<(ResponseMessage<RangeStreamResponse>, Self)>, Status> {
        let Some(remaining) = self.remaining.take() else { return Ok(None) };
        let Pager { store, member, reader, encoder } = &*self.pager;
        let (sink, scope) = (&self.context.sink, self.context.scope());
        let permit = if remaining.can_be_split() {
            Some(encoder.reserve_page(sink).await)
        } else {
            let RemainingRange(all) = remaining.clone();
            let estimate =
                reader.read(store.view(), move |view, mode| view.estimate_range(&all, mode));
            encoder.reserve(sink, estimate.await?.bytes).await?
        };
        let read = move |view: &View, mode| {
            let (mut page, rest) = remaining.read_page(view, mode)?;
            if rest.is_none() {
                page.count = view.count(&remaining.0, mode)?;
            }
            Ok((Prefixed::new(page), rest))
        };
        let (page, rest) = reader.read(store.view(), read).await?;
        scope.check_exists(store)?;
        let page = scope.to_client(page);

        // Only the last response has a header and a count.
        let page_keys = page.kvs.len() as i64;
        let page = match rest {
            Some(_) => RangeResponse { kvs: page.kvs, ..Default::default() },
            None => RangeResponse {
                header: member.header(self.header_revision),
                count: self.sent_keys + page.count,
                ..page
            },
        };
        let response = RangeStreamResponse { range_response: Some(page) };
        let frame = encoder.prepare_message(sink, response, permit).await?;
        (self.remaining, self.sent_keys) = (rest, self.sent_keys + page_keys);
        Ok(Some((frame, self)))
    }
}

/// The stored keys of a range that have not been read yet. The revision and limit are always set.
#[derive(Clone)]
struct RemainingRange(RangeRequest);

impl RemainingRange {
    fn new(request: Prefixed<RangeRequest>, current_revision: Revision) -> Self {
        let request = request.into_inner();
        Self(RangeRequest {
            revision: if request.revision > 0 { request.revision } else { current_revision.0 },
            limit: if request.limit > 0 { request.limit } else { i64::MAX },
            ..request
        })
    }

    /// Only a range in key order can be read in pages. A request with a sort target but no sort
    /// order passes etcd's check for RangeStream, and yet is sorted by that target.
    fn can_be_split(&self) -> bool {
        self.0.sort_target() == SortTarget::Key
    }

    /// Returns the next page without a count, and what remains after it.
    fn read_page(
        &self,
        view: &View,
        mode: ReadMode,
    ) -> store::Result<(RangeResponse, Option<Self>)> {
        let Self(all) = self;
        let keys = if self.can_be_split() { PAGE_KEYS } else { i64::MAX };
        let request = RangeRequest { limit: all.limit.min(keys), ..all.clone() };
        let page = view.page(&request, PAGE_BYTES, mode)?;
        let limit = all.limit - page.kvs.len() as i64;
        let rest = page.kvs.last().filter(|_| page.more && limit > 0).map(|last| {
            Self(RangeRequest { key: [&last.key[..], &[0]].concat().into(), limit, ..all.clone() })
        });
        Ok((page, rest))
    }
}
