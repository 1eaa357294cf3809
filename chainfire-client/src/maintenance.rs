//! The requests that `chainfire migrate` and `chainfire snapshot` make. Only the crate `chainfire`
//! may rely on them.

use std::sync::Arc;

use chainfire_proto::etcdserverpb::cluster_client::ClusterClient;
use chainfire_proto::etcdserverpb::downgrade_request::DowngradeAction;
use chainfire_proto::etcdserverpb::maintenance_client::MaintenanceClient;
use chainfire_proto::etcdserverpb::{
    DowngradeRequest, MemberListRequest, SnapshotRequest, SnapshotResponse, StatusRequest,
    StatusResponse,
};
use chainfire_proto::v1::FinalizeRequest;
use chainfire_proto::v1::migration_client::MigrationClient;
use tonic::{Request, Streaming};

use crate::endpoints::Channel;
use crate::request::RequestKind;
use crate::{Client, Result};

impl Client {
    /// Returns a client of this endpoint alone. It shares this client's login, so it can reach a
    /// learner, at which no user can log in.
    #[doc(hidden)]
    pub fn at(&self, endpoint: &str) -> Result<Self> {
        let mut client = self.clone();
        client.endpoints = Arc::new(self.endpoints.only(endpoint)?);
        Ok(client)
    }

    /// Returns a member's whole response to Status.
    #[doc(hidden)]
    pub async fn status_response(&self) -> Result<StatusResponse> {
        let send =
            |channel, request| async { MaintenanceClient::new(channel).status(request).await };
        self.execute(RequestKind::Inspect, StatusRequest {}, send).await
    }

    /// Asks whether a downgrade to `version` could begin, and does not begin one.
    #[doc(hidden)]
    pub async fn validate_downgrade(&self, version: &str) -> Result<()> {
        let request =
            DowngradeRequest { action: DowngradeAction::Validate.into(), version: version.into() };
        let send =
            |channel, request| async { MaintenanceClient::new(channel).downgrade(request).await };
        self.execute(RequestKind::Repeatable, request, send).await.map(drop)
    }

    /// Ends a migration from etcd. It is in force on every member when this returns.
    #[doc(hidden)]
    pub async fn finalize_migration(&self) -> Result<()> {
        let send =
            |channel, request| async { MigrationClient::new(channel).finalize(request).await };
        self.execute(RequestKind::Repeatable, FinalizeRequest {}, send).await.map(drop)
    }

    /// Begins a snapshot that holds every write acknowledged before this request. The timeout does
    /// not apply to reading the stream.
    #[doc(hidden)]
    pub async fn snapshot(&self) -> Result<Streaming<SnapshotResponse>> {
        let send = |channel: Channel, request: Request<SnapshotRequest>| async move {
            // A member sends whatever state it has, so a linearizable read makes it catch up first.
            let mut read = Request::new(MemberListRequest { linearizable: true });
            *read.metadata_mut() = request.metadata().clone();
            ClusterClient::new(channel.clone()).member_list(read).await?;
            MaintenanceClient::new(channel).snapshot(request).await
        };
        self.execute(RequestKind::Repeatable, SnapshotRequest {}, send).await
    }
}
