//! gRPC's standard Health service, which reports the server as serving for as long as it runs.

use futures_util::TryStreamExt;
use tonic::{Request, Status};
use tonic_health::pb::health_server::Health;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};
use tonic_health::server::{self, HealthReporter};

use super::encode::{Frame, Response};

pub struct HealthService(server::HealthService);

impl HealthService {
    pub fn new() -> Self {
        Self(server::HealthService::from_health_reporter(HealthReporter::new()))
    }

    pub async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        Ok(Response::new(self.0.check(request).await?.into_inner()))
    }

    pub async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        Ok(Response::stream(self.0.watch(request).await?.into_inner().map_ok(Frame::Message)))
    }
}
