//! Maps the gateway's paths to gRPC methods.

use std::collections::HashMap;

use heck::ToKebabCase;
use prost_reflect::{DescriptorPool, MethodDescriptor};

/// For each service, the paths under `/v3/` and their methods.
const ROUTES: &[(&str, &[(&str, &str)])] = &[
    (
        "etcdserverpb.KV",
        &[
            ("kv/range", "Range"),
            ("kv/put", "Put"),
            ("kv/deleterange", "DeleteRange"),
            ("kv/txn", "Txn"),
            ("kv/compaction", "Compact"),
        ],
    ),
    ("etcdserverpb.Watch", &[("watch", "Watch")]),
    (
        "etcdserverpb.Lease",
        &[
            ("lease/grant", "LeaseGrant"),
            ("lease/revoke", "LeaseRevoke"),
            ("lease/keepalive", "LeaseKeepAlive"),
            ("lease/timetolive", "LeaseTimeToLive"),
            ("lease/leases", "LeaseLeases"),
            ("kv/lease/revoke", "LeaseRevoke"),
            ("kv/lease/timetolive", "LeaseTimeToLive"),
            ("kv/lease/leases", "LeaseLeases"),
        ],
    ),
    (
        "etcdserverpb.Cluster",
        &[
            ("cluster/member/add", "MemberAdd"),
            ("cluster/member/remove", "MemberRemove"),
            ("cluster/member/update", "MemberUpdate"),
            ("cluster/member/list", "MemberList"),
            ("cluster/member/promote", "MemberPromote"),
        ],
    ),
    (
        "etcdserverpb.Maintenance",
        &[
            ("maintenance/alarm", "Alarm"),
            ("maintenance/status", "Status"),
            ("maintenance/defragment", "Defragment"),
            ("maintenance/hash", "Hash"),
            ("maintenance/hashkv", "HashKV"),
            ("maintenance/snapshot", "Snapshot"),
            ("maintenance/transfer-leadership", "MoveLeader"),
            ("maintenance/downgrade", "Downgrade"),
        ],
    ),
    (
        "etcdserverpb.Auth",
        &[
            ("auth/enable", "AuthEnable"),
            ("auth/disable", "AuthDisable"),
            ("auth/status", "AuthStatus"),
            ("auth/authenticate", "Authenticate"),
            ("auth/user/add", "UserAdd"),
            ("auth/user/get", "UserGet"),
            ("auth/user/list", "UserList"),
            ("auth/user/delete", "UserDelete"),
            ("auth/user/changepw", "UserChangePassword"),
            ("auth/user/grant", "UserGrantRole"),
            ("auth/user/revoke", "UserRevokeRole"),
            ("auth/role/add", "RoleAdd"),
            ("auth/role/get", "RoleGet"),
            ("auth/role/list", "RoleList"),
            ("auth/role/delete", "RoleDelete"),
            ("auth/role/grant", "RoleGrantPermission"),
            ("auth/role/revoke", "RoleRevokePermission"),
        ],
    ),
    ("chainfire.v1.Settings", &[("chainfire/settings/leader-lease", "SetLeaderLease")]),
    ("v3lockpb.Lock", &[("lock/lock", "Lock"), ("lock/unlock", "Unlock")]),
    (
        "v3electionpb.Election",
        &[
            ("election/campaign", "Campaign"),
            ("election/proclaim", "Proclaim"),
            ("election/leader", "Leader"),
            ("election/observe", "Observe"),
            ("election/resign", "Resign"),
        ],
    ),
];

pub fn resolve(descriptors: &DescriptorPool) -> HashMap<String, MethodDescriptor> {
    let find = |service, name| {
        descriptors.get_service_by_name(service)?.methods().find(|method| method.name() == name)
    };
    let listed = ROUTES.iter().flat_map(|&(service, routes)| {
        routes
            .iter()
            .map(move |&(path, name)| (path.into(), find(service, name).expect("it is built in")))
    });
    // The paths of Chainfire's own methods follow from their names, as in
    // `chainfire/fs-meta/read-dir`.
    let own = descriptors.services().filter(|service| service.package_name() == "chainfire.v1");
    let own = own.flat_map(|service| Vec::from_iter(service.methods())).map(|method| {
        let (service, name) =
            (method.parent_service().name().to_kebab_case(), method.name().to_kebab_case());
        (format!("chainfire/{service}/{name}"), method)
    });
    listed.chain(own).collect()
}

/// Returns the part of a gateway path that follows the version.
pub fn unversioned(path: &str) -> Option<&str> {
    path.strip_prefix("/v3/").or_else(|| path.strip_prefix("/v3beta/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_range_stream_has_no_route() {
        let descriptors = DescriptorPool::decode(chainfire_proto::FILE_DESCRIPTOR_SET).unwrap();
        let routes = resolve(&descriptors);
        let mut unrouted = Vec::new();
        for service in descriptors.services() {
            let methods =
                service.methods().filter(|method| !routes.values().any(|to| to == method));
            unrouted.extend(methods.map(|method| method.full_name().to_owned()));
        }
        assert_eq!(unrouted, ["etcdserverpb.KV.RangeStream"]);
    }
}
