//! gRPC's standard Health service, which reports the server as serving for as long as it runs.

use futures_util::TryStreamExt;
use http::request::Parts;
use tonic::Request;
use tonic_health::pb::health_server::Health;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};
use tonic_health::server::{self, HealthReporter};

use super::encode::{Response, ResponseMessage, RpcResult};

pub struct HealthService(server::HealthService);

impl HealthService {
    pub fn new() -> Self {
        Self(server::HealthService::from_health_reporter(HealthReporter::new()))
    }

    pub async fn check(
        &self,
        _: Parts,
        request: HealthCheckRequest,
    ) -> RpcResult<HealthCheckResponse> {
        Ok(Response::new(self.0.check(Request::new(request)).await?.into_inner()))
    }

    pub async fn watch(
        &self,
        _: Parts,
        request: HealthCheckRequest,
    ) -> RpcResult<HealthCheckResponse> {
        Ok(Response::stream(
            self.0
                .watch(Request::new(request))
                .await?
                .into_inner()
                .map_ok(ResponseMessage::Unencoded),
        ))
    }
}
