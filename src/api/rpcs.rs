//! Every RPC that clients can call, with its handler.

use chainfire_proto::FILE_DESCRIPTOR_SET;

use super::Api;
use super::grpc::health::HealthService;
use super::grpc::table::MethodTable;

/// What gRPC may add to the largest request, by etcd's reckoning.
const MESSAGE_OVERHEAD: usize = 512 << 10;

pub fn all(api: &Api) -> MethodTable {
    let mut table = MethodTable::new(api.max_message_bytes());
    table
        .service("etcdserverpb.KV", api.clone())
        .method("Range", Api::range)
        .method("RangeStream", Api::range_stream)
        .method("Put", Api::put)
        .method("DeleteRange", Api::delete_range)
        .method("Txn", Api::txn)
        .method("Compact", Api::compact);
    table.service("etcdserverpb.Watch", api.clone()).streaming_method("Watch", Api::watch);
    table
        .service("etcdserverpb.Lease", api.clone())
        .method("LeaseGrant", Api::lease_grant)
        .method("LeaseRevoke", Api::lease_revoke)
        .streaming_method("LeaseKeepAlive", Api::lease_keep_alive)
        .method("LeaseTimeToLive", Api::lease_time_to_live)
        .method("LeaseLeases", Api::lease_leases);
    table
        .service("etcdserverpb.Cluster", api.clone())
        .method("MemberAdd", Api::member_add)
        .method("MemberRemove", Api::member_remove)
        .method("MemberUpdate", Api::member_update)
        .method("MemberList", Api::member_list)
        .method("MemberPromote", Api::member_promote);
    table
        .service("etcdserverpb.Maintenance", api.clone())
        .method("Alarm", Api::alarm)
        .method("Status", Api::status)
        .method("Defragment", Api::defragment)
        .method("Hash", Api::hash)
        .method("HashKV", Api::hash_kv)
        .method("Snapshot", Api::snapshot)
        .method("MoveLeader", Api::move_leader)
        .method("Downgrade", Api::downgrade);
    table
        .service("etcdserverpb.Auth", api.clone())
        .method("AuthEnable", Api::auth_enable)
        .method("AuthDisable", Api::auth_disable)
        .method("AuthStatus", Api::auth_status)
        .method("Authenticate", Api::authenticate)
        .method("UserAdd", Api::user_add)
        .method("UserGet", Api::user_get)
        .method("UserList", Api::user_list)
        .method("UserDelete", Api::user_delete)
        .method("UserChangePassword", Api::user_change_password)
        .method("UserGrantRole", Api::user_grant_role)
        .method("UserRevokeRole", Api::user_revoke_role)
        .method("RoleAdd", Api::role_add)
        .method("RoleGet", Api::role_get)
        .method("RoleList", Api::role_list)
        .method("RoleDelete", Api::role_delete)
        .method("RoleGrantPermission", Api::role_grant_permission)
        .method("RoleRevokePermission", Api::role_revoke_permission);
    table
        .service("v3lockpb.Lock", api.clone())
        .method("Lock", Api::lock)
        .method("Unlock", Api::unlock);
    table
        .service("v3electionpb.Election", api.clone())
        .method("Campaign", Api::campaign)
        .method("Proclaim", Api::proclaim)
        .method("Leader", Api::leader)
        .method("Observe", Api::observe)
        .method("Resign", Api::resign);
    table
        .service("chainfire.v1.Settings", api.clone())
        .method("SetLeaderLease", Api::set_leader_lease);
    table
        .service("chainfire.v1.Tso", api.clone())
        .method("GetTimestamp", Api::get_timestamp)
        .method("AllocId", Api::alloc_id);
    table
        .service("chainfire.v1.Regions", api.clone())
        .method("RegisterStore", Api::register_store)
        .method("StoreHeartbeat", Api::store_heartbeat)
        .method("GetStore", Api::get_store)
        .method("ListStores", Api::list_stores)
        .method("RegionHeartbeat", Api::region_heartbeat)
        .method("GetRegion", Api::get_region)
        .method("ListRegions", Api::list_regions)
        .method("Split", Api::split)
        .method("Merge", Api::merge)
        .method("RemoveRegion", Api::remove_region)
        .method("WatchRoutes", Api::watch_routes);
    table
        .service("chainfire.v1.FsMeta", api.clone())
        .method("RegisterMount", Api::register_mount)
        .method("ListMounts", Api::list_mounts)
        .method("RetireMount", Api::retire_mount)
        .method("Create", Api::create)
        .method("Lookup", Api::lookup)
        .method("GetInode", Api::get_inode)
        .method("UpdateInode", Api::update_inode)
        .method("ReadDir", Api::read_dir)
        .method("ReadDirPlus", Api::read_dir_plus)
        .method("Link", Api::link)
        .method("Unlink", Api::unlink)
        .method("RenameSubtree", Api::rename_subtree)
        .method("WatchSubtree", Api::watch_subtree)
        .method("SnapshotSubtree", Api::snapshot_subtree)
        .method("RetireSnapshot", Api::retire_snapshot)
        .method("SetQuota", Api::set_quota)
        .method("GetQuotaUsage", Api::get_quota_usage);
    table
        .service("chainfire.v1.Tenants", api.clone())
        .method("CreateTenant", Api::create_tenant)
        .method("SetTenantQuota", Api::set_tenant_quota)
        .method("ListTenants", Api::list_tenants)
        .method("BindUser", Api::bind_user)
        .method("DeleteTenant", Api::delete_tenant);
    table
        .service("chainfire.v1.Inspection", api.clone())
        .method("Overview", Api::overview)
        .method("Activity", Api::activity);
    table
        .service("grpc.health.v1.Health", HealthService::new())
        .method("Check", HealthService::check)
        .method("Watch", HealthService::watch);
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    table.library_service(reflection().build_v1().expect("the descriptors are built in"));
    table.library_service(reflection().build_v1alpha().expect("the descriptors are built in"));
    table
}

impl Api {
    pub(in crate::api) fn max_message_bytes(&self) -> usize {
        self.config.max_request_bytes.saturating_add(MESSAGE_OVERHEAD)
    }
}
