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

use crate::call::Kind;
use crate::endpoints::Channel;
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
    good_until: watch::Receiver<Instant>,
}

impl Client {
    /// Grants a lease that expires `ttl` after its last renewal. The TTL is rounded up to whole
    /// seconds.
    pub async fn lease(&self, ttl: Duration) -> Result<Lease> {
        let (LeaseGrantResponse { id, ttl, .. }, asked) = self.grant(ttl).await?;
        let ttl = Duration::from_secs(ttl.unsigned_abs());
        let (sender, good_until) = watch::channel(asked + ttl);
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
        Ok(Lease { client: self.clone(), id, good_until })
    }

    /// Grants a lease, and also returns the time at which the successful attempt began. A retry is
    /// safe, because at worst it leaves an unused lease to expire.
    pub(crate) async fn grant(&self, ttl: Duration) -> Result<(LeaseGrantResponse, Instant)> {
        let request = LeaseGrantRequest { ttl: ttl.as_secs_f64().ceil() as i64, id: 0 };
        let send = |channel, request| async {
            let asked = Instant::now();
            Ok(LeaseClient::new(channel).lease_grant(request).await?.map(|grant| (grant, asked)))
        };
        self.call(Kind::Repeatable, request, send).await
    }

    /// Renews the lease, and returns once it can no longer be relied on.
    async fn keep_alive(&self, id: i64, ttl: Duration, good_until: &watch::Sender<Instant>) {
        let hasty = self.with_timeout(self.timeout.min(ttl / 2));
        loop {
            let end = *good_until.borrow();
            sleep_until(end - ttl * 2 / 3).await;
            let renewal = hasty.call(Kind::Repeatable, LeaseKeepAliveRequest { id }, renew);
            match timeout_at(end, renewal).await {
                Ok(Ok(Some(asked))) => good_until.send_modify(|end| *end = asked + ttl),
                Ok(Err(Error::Unavailable(_))) if Instant::now() < end => {}
                _ => return,
            }
        }
    }

    async fn revoke(&self, id: i64) -> Result<()> {
        let send =
            |channel, request| async { LeaseClient::new(channel).lease_revoke(request).await };
        match self.call(Kind::Repeatable, LeaseRevokeRequest { id }, send).await {
            Ok(_) | Err(Error::LeaseEnded) => Ok(()),
            Err(Error::Unavailable(trouble)) => Err(Error::UnknownOutcome(trouble)),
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
        let mut good_until = self.good_until.clone();
        while good_until.changed().await.is_ok() {}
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
    let asked = Instant::now();
    let request = request.map(|renewal| stream::iter([renewal]));
    let mut replies = LeaseClient::new(channel).lease_keep_alive(request).await?.into_inner();
    let reply = replies.message().await?.ok_or_else(|| Status::unavailable("no renewal came"))?;
    Ok(Response::new((reply.ttl > 0).then_some(asked)))
}
