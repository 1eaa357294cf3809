//! Which requests a member serves while its cluster is shared with etcd.

use chainfire_proto::metadata::WRITE;
use http::Request;
use tonic::Status;

use crate::api::member::LocalMember;
use crate::server;
use crate::store::Refusal;

/// An operator needs these to find out what is wrong, so they are always served.
const ALWAYS_SERVED: [&str; 5] = [
    "/chainfire.v1.Inspection/",
    "/chainfire.v1.Migration/",
    "/etcdserverpb.Auth/Authenticate",
    "/etcdserverpb.Maintenance/Status",
    "/grpc.",
];

pub fn check_request<B>(member: &LocalMember, request: &Request<B>) -> Result<(), Status> {
    let path = request.uri().path();
    let is_service = path.starts_with("/chainfire.") && !path.starts_with("/chainfire.v1.History/");
    let waits_for_all_voters = request.headers().get(WRITE).is_some_and(|value| value == "all");
    if ALWAYS_SERVED.iter().any(|start| path.starts_with(start)) {
        Ok(())
    } else if member.has_diverged() {
        Err(server::Error::Diverged.into())
    } else if is_service || waits_for_all_voters {
        Err(Refusal::NotUntilFinalized.into())
    } else {
        Ok(())
    }
}
