//! The Election service.

use std::sync::Arc;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::{TxnRequest, TxnResponse};
use chainfire_proto::mvccpb::KeyValue;
use chainfire_proto::mvccpb::event::EventType;
use chainfire_proto::v3electionpb::{
    CampaignRequest, CampaignResponse, LeaderKey, LeaderRequest, LeaderResponse, ProclaimRequest,
    ProclaimResponse, ResignRequest, ResignResponse,
};
use futures_util::stream;
use tonic::{Request, Status};

use super::flatten;
use super::queue::{Queue, Ticket, Turn};
use crate::api::auth::Credentials;
use crate::api::events::Events;
use crate::api::grpc::encode::{Frame, Response};
use crate::api::tenancy::Scope;
use crate::api::{Api, Reply};
use crate::server::ReadConsistency;
use crate::store::View;

impl Api {
    pub async fn campaign(&self, request: Request<CampaignRequest>) -> Reply<CampaignResponse> {
        let (credentials, CampaignRequest { name, lease, value }) = self.open(request);
        let turn = self.await_turn(credentials, &name, lease, Some(value)).await;
        let Turn { ticket, revision } = turn.map_err(flatten)?.ok_or_else(not_leader)?;
        let leader = LeaderKey { name, key: ticket.key, rev: ticket.created, lease: ticket.lease };
        Ok(Response::new(CampaignResponse { header: self.header(revision), leader: Some(leader) }))
    }

    pub async fn proclaim(&self, request: Request<ProclaimRequest>) -> Reply<ProclaimResponse> {
        let (credentials, ProclaimRequest { leader, value }) = self.open(request);
        let txn = self.act(credentials, ticket(leader)?.put(value)).await.map_err(flatten)?;
        if !txn.succeeded {
            return Err(not_leader());
        }
        Ok(Response::new(ProclaimResponse { header: txn.header }))
    }

    pub async fn leader(&self, request: Request<LeaderRequest>) -> Reply<LeaderResponse> {
        let (queue, scope, view) = self.open_election(&request).await.map_err(flatten)?;
        let mut kv = self.find(&view, queue.first()).await?;
        scope.strip(&mut kv);
        let kv = kv.ok_or_else(|| Status::unknown("election: no leader"))?;
        Ok(Response::new(LeaderResponse { header: self.header(view.revision), kv: Some(kv) }))
    }

    pub async fn observe(&self, request: Request<LeaderRequest>) -> Reply<LeaderResponse> {
        let (queue, scope, _) = self.open_election(&request).await.map_err(flatten)?;
        let observer = Observer { api: self.clone(), queue, scope, leader: None };
        let leaders = stream::try_unfold(observer, |mut observer| async {
            Ok(Some((Frame::Message(observer.next().await?), observer)))
        });
        Ok(self.stream(request.metadata(), leaders))
    }

    pub async fn resign(&self, request: Request<ResignRequest>) -> Reply<ResignResponse> {
        let (credentials, ResignRequest { leader }) = self.open(request);
        let txn = self.act(credentials, ticket(leader)?.delete()).await.map_err(flatten)?;
        Ok(Response::new(ResignResponse { header: txn.header }))
    }
}

impl Api {
    async fn open_election(
        &self,
        request: &Request<LeaderRequest>,
    ) -> Result<(Queue, Scope, Arc<View>), Status> {
        let credentials = self.enter(self.credentials(request)).await?;
        let queue = Queue::named(&request.get_ref().name, &credentials.scope);
        let view = self
            .view_for(&credentials, ReadConsistency::Linearizable, |may| may.range(&queue.first()))
            .await?;
        Ok((queue, credentials.scope, view))
    }

    /// For a transaction on a key as the client knows it.
    async fn act(
        &self,
        credentials: Credentials,
        mut txn: TxnRequest,
    ) -> Result<TxnResponse, Status> {
        let credentials = self.enter(credentials).await?;
        credentials.scope.add(&mut txn);
        self.transact(&credentials, txn).await
    }
}

/// Like a watcher, it has its rights checked only at the start.
struct Observer {
    api: Api,
    queue: Queue,
    scope: Scope,
    /// The changes to the key of the last leader reported.
    leader: Option<Events>,
}

impl Observer {
    async fn next(&mut self) -> Result<LeaderResponse, Status> {
        let proclaimed = match &mut self.leader {
            Some(events) => next_put(events).await?,
            None => None,
        };
        let (revision, mut kv) = match proclaimed {
            Some(kv) => (kv.mod_revision, kv),
            None => {
                let (revision, kv) = self.next_leader().await?;
                let key = (kv.key.clone(), Bytes::new());
                self.leader = Some(Events::after(&self.api, revision, [key]));
                (revision, kv)
            }
        };
        self.api.check_alive(&self.scope)?;
        self.scope.strip(&mut kv);
        Ok(LeaderResponse { header: self.api.header(revision), kv: Some(kv) })
    }

    /// The leader as of some revision, once there is one.
    async fn next_leader(&mut self) -> Result<(i64, KeyValue), Status> {
        loop {
            let view = self.api.server.store.view();
            if let Some(kv) = self.api.find(&view, self.queue.first()).await? {
                return Ok((view.revision, kv));
            }
            let Queue { prefix, end } = self.queue.clone();
            let mut events = Events::after(&self.api, view.revision, [(prefix, end)]);
            drop(view);
            if let Some(kv) = next_put(&mut events).await? {
                return Ok((kv.mod_revision, kv));
            }
        }
    }
}

/// `None` if the next event is anything else.
async fn next_put(events: &mut Events) -> Result<Option<KeyValue>, Status> {
    let event = events.next().await?;
    Ok(event.filter(|event| event.r#type() == EventType::Put).and_then(|event| event.kv))
}

fn ticket(leader: Option<LeaderKey>) -> Result<Ticket, Status> {
    let leader = leader.ok_or_else(|| Status::unknown("\"leader\" field must be provided"))?;
    Ok(Ticket { key: leader.key, created: leader.rev, lease: leader.lease })
}

fn not_leader() -> Status {
    Status::unknown("election: not leader")
}
