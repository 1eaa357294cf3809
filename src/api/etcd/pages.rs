//! Ranges that are read a page at a time, so that their memory does not follow their length.

use std::sync::Arc;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::range_request::SortTarget;
use chainfire_proto::etcdserverpb::{RangeRequest, RangeResponse, RangeStreamResponse};
use futures_util::{Stream, StreamExt, stream};
use prost::Message;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use crate::api::grpc::encode::{self, Frame, Response};
use crate::api::grpc::memory_quota::LONGEST_HOLD;
use crate::api::grpc::responder::{PAGE_BYTES, Recipient};
use crate::api::tenancy::Scope;
use crate::api::{Api, Reply};
use crate::store;
use crate::store::{ReadMode, View};

const PAGE_KEYS: i64 = 1000;

/// What is left of a range, at one revision.
#[derive(Clone)]
struct Unread(RangeRequest);

impl Unread {
    fn new(request: RangeRequest, current_revision: i64) -> Self {
        Self(RangeRequest {
            revision: if request.revision > 0 { request.revision } else { current_revision },
            limit: if request.limit > 0 { request.limit } else { i64::MAX },
            ..request
        })
    }

    /// A sort target without an order passes etcd's check for RangeStream, but sorts.
    fn can_be_split(&self) -> bool {
        self.0.sort_target() == SortTarget::Key
    }

    /// The next page, and what is left after it. It does not count the range.
    fn read(&self, view: &View, mode: ReadMode) -> store::Result<(RangeResponse, Option<Self>)> {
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

/// The chunks of a RangeStream. Between them it holds nothing, so a slow client costs no memory,
/// but can be overtaken by a compaction.
pub struct Chunks {
    api: Api,
    recipient: Recipient,
    scope: Scope,
    /// Until the last chunk is out.
    unread: Option<Unread>,
    header_revision: i64,
    sent: i64,
}

impl Chunks {
    pub fn stream(
        api: Api,
        recipient: Recipient,
        scope: Scope,
        request: RangeRequest,
        header_revision: i64,
    ) -> impl Stream<Item = Result<Frame<RangeStreamResponse>, Status>> {
        let unread = Some(Unread::new(request, header_revision));
        let chunks = Self { api, recipient, scope, unread, header_revision, sent: 0 };
        stream::try_unfold(chunks, Self::next)
    }

    async fn next(mut self) -> Result<Option<(Frame<RangeStreamResponse>, Self)>, Status> {
        let Some(unread) = self.unread.take() else { return Ok(None) };
        let (api, store) = (&self.api, &self.api.server.store);
        let share = if unread.can_be_split() {
            Some(api.room_for_page(&self.recipient).await)
        } else {
            let Unread(all) = unread.clone();
            let estimate_range =
                api.read(store.view(), move |view, mode| view.estimate_range(&all, mode));
            api.room_for(&self.recipient, estimate_range.await?.bytes).await?
        };
        let read = move |view: &View, mode| {
            let (mut page, rest) = unread.read(view, mode)?;
            if rest.is_none() {
                page.count = view.count(&unread.0, mode)?;
            }
            Ok((page, rest))
        };
        let (mut page, rest) = api.read(store.view(), read).await?;
        api.check_alive(&self.scope)?;
        self.scope.strip(&mut page);

        let length = page.kvs.len() as i64;
        let chunk = match rest {
            Some(_) => RangeResponse { kvs: page.kvs, ..Default::default() },
            None => RangeResponse {
                header: api.header(self.header_revision),
                count: self.sent + page.count,
                ..page
            },
        };
        let chunk = RangeStreamResponse { range_response: Some(chunk) };
        let parcel = api.pack(&self.recipient, chunk, share).await?;
        (self.unread, self.sent) = (rest, self.sent + length);
        Ok(Some((parcel, self)))
    }
}

impl Api {
    /// Answers a unary Range whose `kvs` take `bytes`, and whose other fields are in `rest`.
    ///
    /// Encoded messages merge when they are joined, so the client sees one. All pages come from
    /// `view`, which no compaction can overtake.
    pub(in crate::api) fn long_range(
        &self,
        recipient: Recipient,
        view: Arc<View>,
        request: RangeRequest,
        rest: &RangeResponse,
        bytes: usize,
    ) -> Reply<RangeResponse> {
        let opening = Bytes::from(encode::prefixed(rest, bytes)?);
        let (sender, pages) = mpsc::channel(1);
        // On a task of its own, which can let go of the view when the client stops reading.
        tokio::spawn(self.clone().send_pages(recipient, view, request, sender));

        let pages = stream::try_unfold(
            (ReceiverStream::new(pages), bytes),
            |(mut pages, due)| async move {
                match pages.next().await {
                    None if due == 0 => Ok(None),
                    Some(page) if page.len() <= due => {
                        let due = due - page.len();
                        Ok(Some((page, (pages, due))))
                    }
                    _ => Err(Status::unavailable("chainfire: the range could not be finished")),
                }
            },
        );
        Ok(Response::in_pieces(stream::iter([Ok(opening)]).chain(pages)))
    }

    async fn send_pages(
        self,
        recipient: Recipient,
        view: Arc<View>,
        request: RangeRequest,
        pages: mpsc::Sender<Bytes>,
    ) {
        let mut left = Some(Unread::new(request, view.revision));
        while let Some(unread) = left
            && let Ok(Ok(slot)) = tokio::time::timeout(LONGEST_HOLD, pages.reserve()).await
        {
            let _turn = self.budget.page_readers.acquire().await;
            let share = tokio::select! {
                share = self.room_for_page(&recipient) => share,
                () = pages.closed() => return,
            };
            let view = view.clone();
            let read = self.blocking(move || {
                let (RangeResponse { kvs, .. }, rest) = unread.read(&view, ReadMode::Blocking)?;
                Ok((share.fill(RangeResponse { kvs, ..Default::default() }.encode_to_vec()), rest))
            });
            let Ok((page, rest)) = read.await else { return };
            slot.send(page);
            left = rest;
        }
    }
}
