//! The gRPC services that clients can call.

use std::convert::Infallible;

use chainfire_proto::FILE_DESCRIPTOR_SET;
use chainfire_proto::etcdserverpb::auth_server::AuthServer;
use chainfire_proto::etcdserverpb::cluster_server::ClusterServer;
use chainfire_proto::etcdserverpb::kv_server::KvServer;
use chainfire_proto::etcdserverpb::lease_server::LeaseServer;
use chainfire_proto::etcdserverpb::maintenance_server::MaintenanceServer;
use chainfire_proto::etcdserverpb::watch_server::WatchServer;
use chainfire_proto::v1::fs_meta_server::FsMetaServer;
use chainfire_proto::v1::inspection_server::InspectionServer;
use chainfire_proto::v1::regions_server::RegionsServer;
use chainfire_proto::v1::settings_server::SettingsServer;
use chainfire_proto::v1::tenants_server::TenantsServer;
use chainfire_proto::v1::tso_server::TsoServer;
use chainfire_proto::v3electionpb::election_server::ElectionServer;
use chainfire_proto::v3lockpb::lock_server::LockServer;
use futures_util::future::BoxFuture;
use http::{Request, Response};
use tonic::body::Body;
use tonic::codec::CompressionEncoding;
use tonic::server::NamedService;
use tower::Service;

use crate::api::Api;

/// What gRPC may add to the largest request, by etcd's reckoning.
const MESSAGE_OVERHEAD: usize = 512 << 10;

pub type Answer = BoxFuture<'static, Result<Response<Body>, Infallible>>;
pub type Handler = Box<dyn Fn(Request<Body>) -> Answer + Send + Sync>;

/// By name, busiest first.
pub fn all(api: &Api) -> Vec<(&'static str, Handler)> {
    macro_rules! service {
        ($server:ident) => {
            route(
                $server::new(api.clone())
                    .max_decoding_message_size(api.max_message_bytes())
                    .accept_compressed(CompressionEncoding::Gzip),
            )
        };
    }
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    vec![
        service!(KvServer),
        service!(WatchServer),
        service!(LeaseServer),
        service!(ClusterServer),
        service!(MaintenanceServer),
        service!(AuthServer),
        service!(LockServer),
        service!(ElectionServer),
        service!(SettingsServer),
        service!(TsoServer),
        service!(RegionsServer),
        service!(FsMetaServer),
        service!(TenantsServer),
        service!(InspectionServer),
        route(tonic_health::server::health_reporter().1),
        route(reflection().build_v1().expect("the descriptors are built in")),
        route(reflection().build_v1alpha().expect("the descriptors are built in")),
    ]
}

impl Api {
    pub(in crate::api) fn max_message_bytes(&self) -> usize {
        self.config.max_request_bytes.saturating_add(MESSAGE_OVERHEAD)
    }
}

fn route<S>(service: S) -> (&'static str, Handler)
where
    S: Service<Request<Body>, Future = Answer> + NamedService + Clone + Send + Sync + 'static,
{
    // tonic's generated services are always ready.
    (S::NAME, Box::new(move |request| service.clone().call(request)))
}
