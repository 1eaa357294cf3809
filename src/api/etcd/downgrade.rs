//! The Downgrade RPC, which responds as an etcd with no earlier release to go back to would.

use chainfire_proto::etcdserverpb::DowngradeRequest;
use chainfire_proto::etcdserverpb::downgrade_request::DowngradeAction;
use tonic::{Code, Status};

use crate::api::grpc::errors;
use crate::version;

/// Returns the cluster's major and minor version for a cancellation, which is the only action that
/// succeeds.
pub fn cluster_version(request: &DowngradeRequest) -> Result<&'static str, Status> {
    match DowngradeAction::try_from(request.action) {
        // etcd cancels without complaint when no downgrade is under way.
        Ok(DowngradeAction::Cancel) => {
            Ok(version::ETCD.rsplit_once('.').map_or(version::ETCD, |(minor, _)| minor))
        }
        Ok(_) if is_version(&request.version) => {
            Err(errors::invalid("invalid downgrade target version"))
        }
        Ok(_) => Err(errors::invalid("wrong downgrade target version format")),
        Err(_) => Err(errors::etcd(Code::Unknown, "unknown method")),
    }
}

/// Whether `text` is a semantic version. The patch number is optional.
fn is_version(text: &str) -> bool {
    let mut numbers = text.split(['-', '+']).next().unwrap_or_default().split('.');
    matches!(numbers.clone().count(), 2 | 3) && numbers.all(|number| number.parse::<u64>().is_ok())
}
