//! Leases that are renewed in the background.

use std::time::Duration;

use chainfire_proto::etcdserverpb::lease_client::LeaseClient;
use chainfire_proto::etcdserverpb::{
    LeaseGrantRequest, LeaseGrantResponse, LeaseKeepAliveRequest, LeaseRevokeRequest,
};
use futures_util::stream;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout_at};
use tonic::{Request, Response, Status};

use crate::endpoints::Channel;
use crate::request::RequestKind;
use crate::{Client, Error, Result};

/// A lease that is renewed in the background, through any member.
///
/// Dropping a lease revokes it, if the runtime keeps running for long enough. Otherwise the lease
/// expires.
#[derive(Debug)]
#[must_use]
pub struct Lease {
    client: Client,
    id: i64,
    /// The time until which the lease is certain to exist. The sender is dropped when renewal
    /// stops.
    valid_until: watch::Receiver<Instant>,
}

impl Client {
    /// Grants a lease that expires `ttl` after its last renewal. The TTL is rounded up to whole
    /// seconds.
    pub async fn lease(&self, ttl: Duration) -> Result<Lease> {
        let (LeaseGrantResponse { id, ttl, .. }, sent_at) = self.grant(ttl).await?;
        let ttl = Duration::from_secs(ttl.unsigned_abs());
        let (sender, valid_until) = watch::channel(sent_at + ttl);
        let client = self.clone();
        tokio::spawn(async move {
            tokio::select! {
                () = client.keep_alive(id, ttl, &sender) => {}
                () = sender.closed() => {}
            }
            drop(sender);
            // If this fails, the lease expires.
            let _ = client.revoke(id).await;
        });
        Ok(Lease { client: self.clone(), id, valid_until })
    }

    /// Grants a lease, and also returns the time at which the successful attempt began. A retry is
    /// safe, because at worst it leaves an unused lease to expire.
    pub(crate) async fn grant(&self, ttl: Duration) -> Result<(LeaseGrantResponse, Instant)> {
        let request = LeaseGrantRequest { ttl: ttl.as_secs_f64().ceil() as i64, id: 0 };
        let send = |channel, request| async {
            let sent_at = Instant::now();
            Ok(LeaseClient::new(channel).lease_grant(request).await?.map(|grant| (grant, sent_at)))
        };
        self.execute(RequestKind::Repeatable, request, send).await
    }

    /// Renews the lease, and returns once it can no longer be relied on.
    async fn keep_alive(&self, id: i64, ttl: Duration, valid_until: &watch::Sender<Instant>) {
        let client = self.with_timeout(self.timeout.min(ttl / 2));
        loop {
            let end = *valid_until.borrow();
            sleep_until(end - ttl * 2 / 3).await;
            let renewal =
                client.execute(RequestKind::Repeatable, LeaseKeepAliveRequest { id }, renew);
            match timeout_at(end, renewal).await {
                Ok(Ok(Some(sent_at))) => valid_until.send_modify(|end| *end = sent_at + ttl),
                Ok(Err(Error::Unavailable(_))) if Instant::now() < end => {}
                _ => return,
            }
        }
    }

    async fn revoke(&self, id: i64) -> Result<()> {
        let send =
            |channel, request| async { LeaseClient::new(channel).lease_revoke(request).await };
        match self.execute(RequestKind::Repeatable, LeaseRevokeRequest { id }, send).await {
            Ok(_) | Err(Error::LeaseEnded) => Ok(()),
            Err(Error::Unavailable(cause)) => Err(Error::UnknownOutcome(cause)),
            Err(error) => Err(error),
        }
    }
}

impl Lease {
    /// The id that the server gave this lease.
    pub fn id(&self) -> i64 {
        self.id
    }

    /// Completes when the server reports that the lease is gone, or when its TTL has passed without
    /// a renewal. The server never expires the lease before that TTL has passed. A lost lease is
    /// not renewed again.
    pub async fn lost(&self) {
        let mut valid_until = self.valid_until.clone();
        while valid_until.changed().await.is_ok() {}
    }

    /// Revokes the lease, which deletes its keys.
    pub async fn revoke(self) -> Result<()> {
        self.client.revoke(self.id).await
    }
}

/// Sends one keep-alive. If the lease still exists, returns a time that is no later than the start
/// of its new TTL on the server.
async fn renew(
    channel: Channel,
    request: Request<LeaseKeepAliveRequest>,
) -> std::result::Result<Response<Option<Instant>>, Status> {
    let sent_at = Instant::now();
    let request = request.map(|renewal| stream::iter([renewal]));
    let mut responses = LeaseClient::new(channel).lease_keep_alive(request).await?.into_inner();
    let response =
        responses.message().await?.ok_or_else(|| Status::unavailable("no renewal came"))?;
    Ok(Response::new((response.ttl > 0).then_some(sent_at)))
}
