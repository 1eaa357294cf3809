//! Sends one request: applies the timeout, logs in, chooses a member, and decides whether to retry.

use std::collections::BTreeMap;
use std::time::Duration;

use chainfire_proto::etcdserverpb::auth_client::AuthClient;
use chainfire_proto::metadata;
use tokio::time::{Instant, sleep_until, timeout_at};
use tonic::metadata::AsciiMetadataValue;
use tonic::{Code, Request, Response, Status};

use crate::endpoints::{Channel, causes, chain};
use crate::login::Token;
use crate::{Client, Error, ReadConsistency, Result, WriteConsistency};

const MIN_BACKOFF: Duration = Duration::from_millis(10);
const MAX_BACKOFF: Duration = Duration::from_millis(500);

/// What a request does, which decides whether it may be sent twice.
#[derive(Clone, Copy, PartialEq)]
pub enum RequestKind {
    /// The request reads keys, with the client's read consistency.
    Read,
    /// The request writes keys, with the client's write consistency.
    Write,
    /// The request makes some other change, and must not be applied twice.
    Change,
    /// The request needs a leader, and does no harm if it is applied twice.
    Repeatable,
    /// The request asks a member about itself, and needs no leader.
    Inspect,
}

/// Sends a request to one of Chainfire's own services, and records the revision of the response.
macro_rules! rpc {
    ($client:expr, $kind:ident, $service:ident::$method:ident, $request:expr) => {{
        let (client, request): (&$crate::Client, _) = ($client, $request);
        let send = |channel, request| async { $service::new(channel).$method(request).await };
        let response = client.execute($crate::request::RequestKind::$kind, request, send).await;
        response
            .inspect(|response| client.note_revision(response.header.unwrap_or_default().revision))
    }};
}
pub(crate) use rpc;

/// What a failed attempt shows about its request.
#[derive(Debug, PartialEq)]
enum FailureKind {
    /// The request was not applied, and another member or a later attempt may accept it.
    NotApplied,
    /// The request was not applied, because it had no valid token.
    NeedsLogin,
    /// The request may or may not have been applied.
    Unknown,
    /// The request was refused, and a retry would be refused too.
    Refused,
}

/// Why each endpoint that was tried did not serve a request.
#[derive(Default)]
struct Failures(BTreeMap<String, Status>);

impl Failures {
    /// Records a failure. The deadline may cut the last attempt short, so a timeout does not
    /// replace the cause that an earlier attempt found.
    fn record(&mut self, endpoint: String, status: Status) {
        if status.code() != Code::DeadlineExceeded || !self.0.contains_key(&endpoint) {
            self.0.insert(endpoint, status);
        }
    }

    /// Describes every failure. Members that responded come first, since they know the state of the
    /// cluster.
    fn summary(&self) -> String {
        let mut failures = Vec::from_iter(&self.0);
        failures.sort_by_key(|(_, status)| chain(*status).count() > 1);
        let texts = failures.into_iter().map(|(endpoint, status)| describe(endpoint, status));
        texts.reduce(|all, next| all + "; " + &next).unwrap_or("no endpoint is known".into())
    }
}

impl Client {
    /// Sends `message` with `send`, and retries it at other members for as long as `kind` and the
    /// timeout allow.
    pub(crate) async fn execute<M: Clone, T, F>(
        &self,
        kind: RequestKind,
        message: M,
        send: impl Fn(Channel, Request<M>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = std::result::Result<Response<T>, Status>>,
    {
        let start = Instant::now();
        let (deadline, members) = (start + self.timeout, self.endpoints.count());
        // The first member gets only a share of the timeout, so that one that hangs leaves time to
        // try another.
        let failover_at = start + self.timeout / members.clamp(1, 3) as u32;
        let (mut backoff, mut failures) = (MIN_BACKOFF, Failures::default());
        for attempt in 1.. {
            if let Some(connection) = self.endpoints.current() {
                let is_before_failover = Instant::now() < failover_at;
                let limits = (if is_before_failover { failover_at } else { deadline }, deadline);
                let (failure_kind, status) = match self
                    .attempt(kind, message.clone(), &send, connection.channel, limits)
                    .await
                {
                    Ok(response) => return self.accept(kind, response),
                    Err(failure) => failure,
                };
                match failure_kind {
                    FailureKind::NeedsLogin if self.login.is_some() => {}
                    FailureKind::NeedsLogin | FailureKind::Refused => {
                        return Err(Error::from_refusal(&status));
                    }
                    FailureKind::NotApplied | FailureKind::Unknown => {
                        self.endpoints.fail_over(&connection.endpoint)
                    }
                }
                if failure_kind == FailureKind::Unknown && !kind.is_repeatable() {
                    return Err(Error::UnknownOutcome(describe(&connection.endpoint, &status)));
                }
                failures.record(connection.endpoint, status);
            }
            if attempt >= members {
                sleep_until(deadline.min(Instant::now() + backoff)).await;
                backoff = MAX_BACKOFF.min(2 * backoff);
            }
            if Instant::now() >= deadline {
                break;
            }
        }
        Err(Error::Unavailable(failures.summary()))
    }

    /// Makes one attempt. A repeatable request is abandoned at `failover_at`, and any other only at
    /// the deadline.
    async fn attempt<M, T, F>(
        &self,
        kind: RequestKind,
        message: M,
        send: impl Fn(Channel, Request<M>) -> F,
        channel: Channel,
        (failover_at, deadline): (Instant, Instant),
    ) -> std::result::Result<Response<T>, (FailureKind, Status)>
    where
        F: Future<Output = std::result::Result<Response<T>, Status>>,
    {
        let token = within(failover_at, self.token(&channel)).await.map_err(|status| {
            let is_final = classify(&status, RequestKind::Repeatable) == FailureKind::Refused;
            (if is_final { FailureKind::Refused } else { FailureKind::NotApplied }, status)
        })?;
        let limit = if kind.is_repeatable() { failover_at } else { deadline };
        let outcome = within(limit, send(channel, self.build_request(kind, message, &token))).await;
        let outcome = outcome.map_err(|status| (classify(&status, kind), status));
        if let (Err((FailureKind::NeedsLogin, _)), Some(login)) = (&outcome, &self.login) {
            // Another request may already have logged in again.
            if let Ok(mut current) = login.token.try_lock()
                && *current == token
            {
                *current = Token::Missing;
            }
        }
        outcome
    }

    fn build_request<M>(&self, kind: RequestKind, message: M, token: &Token) -> Request<M> {
        let mut request = Request::new(message);
        match kind {
            RequestKind::Read => self.set_read_consistency(&mut request),
            RequestKind::Write => self.set_write_consistency(&mut request),
            RequestKind::Change | RequestKind::Repeatable | RequestKind::Inspect => {}
        }
        // With this metadata, a member without a leader refuses at once, and the request is known
        // not to have been applied.
        if kind != RequestKind::Inspect
            && (kind != RequestKind::Read || self.reads == ReadConsistency::Linearizable)
        {
            request.metadata_mut().insert("hasleader", AsciiMetadataValue::from_static("true"));
        }
        if let Token::Issued(token) = token {
            request.metadata_mut().insert("token", token.clone());
        }
        request
    }

    fn set_read_consistency<T>(&self, request: &mut Request<T>) {
        let level = match self.reads {
            ReadConsistency::Linearizable => return,
            ReadConsistency::Sequential => format!("sequential={}", self.seen_revision()),
            ReadConsistency::Bounded(age) => format!("bounded={}ms", age.as_millis().min(1 << 40)),
            ReadConsistency::Local => "local".to_owned(),
        };
        request.metadata_mut().insert(metadata::READ, level.parse().expect("it is ASCII"));
    }

    fn set_write_consistency<T>(&self, request: &mut Request<T>) {
        if self.writes == WriteConsistency::All {
            request.metadata_mut().insert(metadata::WRITE, AsciiMetadataValue::from_static("all"));
        }
    }

    /// Unwraps a response, unless the server ignored a request for [`WriteConsistency::All`].
    fn accept<T>(&self, kind: RequestKind, response: Response<T>) -> Result<T> {
        let wants_all = kind == RequestKind::Write && self.writes == WriteConsistency::All;
        if wants_all && !response.metadata().contains_key(metadata::WRITE) {
            let detail = "a majority has it, but this server cannot wait for every voter";
            return Err(Error::UnknownOutcome(detail.into()));
        }
        Ok(response.into_inner())
    }

    async fn token(&self, channel: &Channel) -> std::result::Result<Token, Status> {
        let Some(login) = &self.login else { return Ok(Token::NotRequired) };
        let mut token = login.token.lock().await;
        if *token == Token::Missing {
            let mut auth = AuthClient::new(channel.clone());
            *token = match auth.authenticate(login.request.clone()).await {
                Ok(response) => {
                    let issued = response.into_inner().token.parse();
                    Token::Issued(issued.map_err(|_| Status::data_loss("the token is not text"))?)
                }
                Err(status) if status.message().ends_with("authentication is not enabled") => {
                    Token::NotRequired
                }
                Err(status) => return Err(status),
            };
        }
        Ok(token.clone())
    }
}

impl RequestKind {
    fn is_repeatable(self) -> bool {
        !matches!(self, Self::Write | Self::Change)
    }
}

async fn within<T>(
    limit: Instant,
    work: impl Future<Output = std::result::Result<T, Status>>,
) -> std::result::Result<T, Status> {
    timeout_at(limit, work).await.map_err(|_| Status::deadline_exceeded("no response in time"))?
}

fn classify(status: &Status, kind: RequestKind) -> FailureKind {
    if chain(status).any(|cause| cause.is::<tonic::ConnectError>()) {
        return FailureKind::NotApplied;
    }
    // A status has a cause only if this client made it from a broken connection.
    if chain(status).count() > 1 {
        return FailureKind::Unknown;
    }
    match (status.code(), status.message().trim_start_matches("etcdserver: ")) {
        (_, "no leader" | "too many requests" | "rpc not supported for learner") => {
            FailureKind::NotApplied
        }
        (Code::ResourceExhausted, text) if text.starts_with("chainfire: too many") => {
            FailureKind::NotApplied
        }
        // etcd applies the write that crosses its quota.
        (_, "mvcc: database space exceeded") if kind == RequestKind::Write => FailureKind::Unknown,
        (_, "invalid auth token" | "revision of auth store is old" | "user name is empty") => {
            FailureKind::NeedsLogin
        }
        (_, "unhealthy cluster" | "re-configuration failed due to not enough started members") => {
            FailureKind::Refused
        }
        // etcd returns some login failures without a status code.
        (Code::Unknown, text) if text.starts_with("auth: ") => FailureKind::Refused,
        (Code::Unavailable | Code::DeadlineExceeded | Code::Cancelled | Code::Aborted, _)
        | (Code::Unknown | Code::Internal, _) => FailureKind::Unknown,
        // The write was applied, and only its response was too large.
        (Code::ResourceExhausted, text)
            if kind == RequestKind::Write && text.starts_with("grpc: trying to send") =>
        {
            FailureKind::Unknown
        }
        _ => FailureKind::Refused,
    }
}

fn describe(endpoint: &str, status: &Status) -> String {
    let cause = chain(status).nth(1).map_or_else(|| status.message().to_owned(), causes);
    format!("{endpoint}: {cause}")
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::*;

    /// Returns the result of a request whose first attempt fails with `failure`, and the number of
    /// attempts.
    async fn after(kind: RequestKind, failure: Status) -> (Result<()>, usize) {
        let (client, attempts) =
            (Client::builder("unused:1").build().unwrap(), AtomicUsize::new(0));
        let send = |_, _| {
            let is_first = attempts.fetch_add(1, Relaxed) == 0;
            std::future::ready(if is_first { Err(failure.clone()) } else { Ok(Response::new(())) })
        };
        (client.execute(kind, (), send).await, attempts.into_inner())
    }

    #[tokio::test]
    async fn a_write_is_repeated_only_if_it_cannot_have_happened() {
        for text in ["request timed out", "leader changed", "server stopped"] {
            let failure = Status::unavailable(format!("etcdserver: {text}"));
            let unknown = Error::UnknownOutcome(format!("unused:1: etcdserver: {text}"));
            assert_eq!(after(RequestKind::Write, failure.clone()).await, (Err(unknown), 1));
            assert_eq!(after(RequestKind::Read, failure).await, (Ok(()), 2));
        }
        let no_leader = Status::unavailable("etcdserver: no leader");
        for refusal in [no_leader, Status::resource_exhausted("chainfire: too many watchers")] {
            assert_eq!(after(RequestKind::Write, refusal).await, (Ok(()), 2));
        }
        let full = Status::resource_exhausted("etcdserver: mvcc: database space exceeded");
        assert!(matches!(
            after(RequestKind::Write, full).await,
            (Err(Error::UnknownOutcome(_)), 1)
        ));
    }

    #[tokio::test]
    async fn a_refusal_is_final() {
        let gone = Status::not_found("etcdserver: requested lease not found");
        assert_eq!(after(RequestKind::Repeatable, gone).await, (Err(Error::LeaseEnded), 1));
        let login = Status::unknown("auth: token signing attempted with verify-only key");
        assert!(matches!(
            after(RequestKind::Repeatable, login).await,
            (Err(Error::Refused { .. }), 1)
        ));
    }
}
