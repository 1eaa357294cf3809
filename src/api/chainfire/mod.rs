//! The gRPC services of the [namespaces](crate::services).

mod fsmeta;
pub mod inspection;
mod journal;
mod regions;
mod settings;
mod tenants;
mod tso;

use std::sync::Arc;

use chainfire_proto::etcdserverpb::ResponseHeader;
use chainfire_proto::internal::Caller;
use chainfire_proto::v1;
use prost::Message;
use tonic::{Request, Status};

use super::consistency::{WriteConsistency, consistency, write_consistency};
use super::grpc::responder::Recipient;
use super::{Api, Reply};
use crate::server::ReadConsistency;
use crate::services::{Error, Keyspace, Outcome};
use crate::store::{Access, Refusal, View};
use crate::{server, services};

trait Headed: Message + Default + 'static {
    fn headed(self, header: Option<ResponseHeader>) -> Self;
}

macro_rules! headed {
    ($($response:ident)+) => {$(
        impl Headed for v1::$response {
            fn headed(mut self, header: Option<ResponseHeader>) -> Self {
                self.header = header;
                self
            }
        }
    )+};
}

headed! {
    Done NumbersResponse ListTenantsResponse
    StoreResponse ListStoresResponse RegionHeartbeatResponse GetRegionResponse RoutesResponse
    WatchRoutesResponse
    ListMountsResponse InodeResponse ReadDirResponse SnapshotSubtreeResponse UsageResponse
    WatchSubtreeResponse
}

impl Api {
    pub(super) async fn read_keys<T: Send + 'static>(
        &self,
        view: Arc<View>,
        read: impl Fn(&Keyspace) -> services::Result<T> + Send + 'static,
    ) -> Result<T, Status> {
        self.read(view, move |view, mode| Error::sift(read(&Keyspace::new(view, mode)))).await?
    }

    /// Answers from one view, at the level of consistency that the call asks for.
    async fn look<R: Send + 'static, T: Headed>(
        &self,
        request: Request<R>,
        allow: impl FnOnce(Access) -> Result<(), Refusal>,
        read: impl Fn(&Keyspace, &R) -> services::Result<T> + Send + 'static,
    ) -> Reply<T> {
        let (recipient, consistency) = (Recipient::of(&request), consistency(&request, false)?);
        let (credentials, request) = self.open(request);
        let view = self.view_for(&credentials, consistency, allow).await?;
        let header = self.header(view.revision);
        let response = self.read_keys(view, move |keys| read(keys, &request)).await?.headed(header);
        self.within_budget(&recipient, response).await
    }

    /// Answers with the outcome of a call that checks its caller's rights itself.
    async fn change<R, T: Headed, F: Future<Output = Outcome<T>>>(
        &self,
        request: Request<R>,
        call: impl FnOnce(Caller, R) -> F,
    ) -> Reply<T> {
        let (write_consistency, (credentials, request)) =
            (write_consistency(&request)?, self.open(request));
        let (revision, response) = call(self.caller(&credentials).await?, request).await?;
        if write_consistency == WriteConsistency::All {
            // The voters are asked about what this member has applied, and it was the leader's work.
            let caught_up = self.server.reads.view(ReadConsistency::Sequential(revision)).await;
            caught_up.map_err(|_| server::Error::NotOnAllVoters)?;
        }
        self.answer(response.headed(self.header(revision)), None, write_consistency).await
    }
}
