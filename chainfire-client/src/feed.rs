//! Streams of a service's events, which resume after the loss of a connection or a member.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt};
use tonic::{Request, Response, Status, Streaming};

use crate::endpoints::Channel;
use crate::request::RequestKind;
use crate::watch::RESUME_PAUSE;
use crate::{Client, Error, Result};

/// Events that took effect together.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Changes<E> {
    /// The events, in order. The list is empty when only the cursor has advanced.
    pub events: Vec<E>,
    /// The cursor from which a new feed would resume just after these events.
    pub cursor: i64,
}

/// A stream that yields every change after some cursor, exactly once and in order.
///
/// A feed waits through any outage, and resumes at any member. It ends only after an error, such as
/// [`Reason::CursorExpired`](crate::Reason::CursorExpired). Drop it to cancel it.
#[must_use]
pub struct Feed<E> {
    start: i64,
    changes: BoxStream<'static, Result<Changes<E>>>,
}

/// The request of an RPC that streams a service's journal.
pub(crate) trait Source: Clone + Send + Sync + 'static {
    type Response: Send + 'static;
    type Event: Send + 'static;

    fn resume_at(&mut self, cursor: i64);
    fn send(channel: Channel, request: Request<Self>) -> impl Future<Output = Opened<Self>> + Send;
    fn changes(response: Self::Response) -> Changes<Self::Event>;
}

/// The result of opening the stream of a [`Source`].
pub(crate) type Opened<S> =
    std::result::Result<Response<Streaming<<S as Source>::Response>>, Status>;

impl<E: Send + 'static> Feed<E> {
    /// Returns once the server is ready, so that no later change can be missed.
    pub(crate) async fn open<S: Source<Event = E>>(client: Client, request: S) -> Result<Self> {
        let mut reader = FeedReader { client, request, responses: None };
        let start = reader.open().await?;
        let changes = stream::try_unfold(reader, |mut reader| async {
            Ok(Some((reader.next().await?, reader)))
        });
        Ok(Self { start, changes: changes.fuse().boxed() })
    }

    /// The cursor at which the feed began.
    pub fn start(&self) -> i64 {
        self.start
    }
}

/// Reads a feed's responses, and reopens the stream at the last cursor when it breaks.
struct FeedReader<S: Source> {
    client: Client,
    request: S,
    responses: Option<Streaming<S::Response>>,
}

impl<S: Source> FeedReader<S> {
    async fn open(&mut self) -> Result<i64> {
        let send = |channel, request| async {
            let mut responses = S::send(channel, request).await?.into_inner();
            let ready =
                responses.message().await?.ok_or_else(|| Status::unavailable("it ended"))?;
            Ok(Response::new((responses, S::changes(ready).cursor)))
        };
        let (responses, cursor) =
            self.client.execute(RequestKind::Repeatable, self.request.clone(), send).await?;
        self.request.resume_at(cursor);
        self.responses = Some(responses);
        Ok(cursor)
    }

    async fn next(&mut self) -> Result<Changes<S::Event>> {
        loop {
            let Some(responses) = &mut self.responses else {
                tokio::time::sleep(RESUME_PAUSE).await;
                match self.open().await {
                    Ok(_) | Err(Error::Unavailable(_)) => continue,
                    Err(error) => return Err(error),
                }
            };
            match responses.message().await.map_err(|status| Error::from_refusal(&status)) {
                Ok(Some(response)) => {
                    let changes = S::changes(response);
                    self.request.resume_at(changes.cursor);
                    self.client.note_revision(changes.cursor);
                    return Ok(changes);
                }
                Err(end @ Error::Rejected { .. }) => return Err(end),
                Ok(None) | Err(_) => self.responses = None,
            }
        }
    }
}

impl<E> Stream for Feed<E> {
    type Item = Result<Changes<E>>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Self::Item>> {
        self.changes.poll_next_unpin(context)
    }
}

impl<E> fmt::Debug for Feed<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Feed").field("start", &self.start).finish_non_exhaustive()
    }
}
