//! Every RPC that clients can call, with its handler.

use std::sync::Arc;

use chainfire_proto::FILE_DESCRIPTOR_SET;

use super::chainfire::{
    FsMetaService, InspectionService, RegionsService, SettingsService, TenantsService, TsoService,
};
use super::components::Components;
use super::etcd::{
    AuthService, ClusterService, ElectionService, KvService, LeaseService, LockService,
    MaintenanceService, Queues, WatchService,
};
use super::grpc::{HealthService, MethodTable};

pub fn table(components: &Components) -> MethodTable {
    let kv = Arc::new(KvService::new(components));
    let leases = Arc::new(LeaseService::new(components));
    let queues = Arc::new(Queues::new(components, leases.clone()));
    let lock = LockService::new(components, queues.clone(), kv.clone());

    let mut table = MethodTable::new(components.max_message_bytes);
    table
        .service("etcdserverpb.KV", kv)
        .method("Range", KvService::range)
        .method("RangeStream", KvService::range_stream)
        .method("Put", KvService::put)
        .method("DeleteRange", KvService::delete_range)
        .method("Txn", KvService::txn)
        .method("Compact", KvService::compact);
    table
        .service("etcdserverpb.Watch", Arc::new(WatchService::new(components)))
        .streaming_method("Watch", WatchService::watch);
    table
        .service("etcdserverpb.Lease", leases)
        .method("LeaseGrant", LeaseService::lease_grant)
        .method("LeaseRevoke", LeaseService::lease_revoke)
        .streaming_method("LeaseKeepAlive", LeaseService::lease_keep_alive)
        .method("LeaseTimeToLive", LeaseService::lease_time_to_live)
        .method("LeaseLeases", LeaseService::lease_leases);
    table
        .service("etcdserverpb.Cluster", Arc::new(ClusterService::new(components)))
        .method("MemberAdd", ClusterService::member_add)
        .method("MemberRemove", ClusterService::member_remove)
        .method("MemberUpdate", ClusterService::member_update)
        .method("MemberList", ClusterService::member_list)
        .method("MemberPromote", ClusterService::member_promote);
    table
        .service("etcdserverpb.Maintenance", Arc::new(MaintenanceService::new(components)))
        .method("Alarm", MaintenanceService::alarm)
        .method("Status", MaintenanceService::status)
        .method("Defragment", MaintenanceService::defragment)
        .method("Hash", MaintenanceService::hash)
        .method("HashKV", MaintenanceService::hash_kv)
        .method("Snapshot", MaintenanceService::snapshot)
        .method("MoveLeader", MaintenanceService::move_leader)
        .method("Downgrade", MaintenanceService::downgrade);
    table
        .service("etcdserverpb.Auth", Arc::new(AuthService::new(components)))
        .method("AuthEnable", AuthService::auth_enable)
        .method("AuthDisable", AuthService::auth_disable)
        .method("AuthStatus", AuthService::auth_status)
        .method("Authenticate", AuthService::authenticate)
        .method("UserAdd", AuthService::user_add)
        .method("UserGet", AuthService::user_get)
        .method("UserList", AuthService::user_list)
        .method("UserDelete", AuthService::user_delete)
        .method("UserChangePassword", AuthService::user_change_password)
        .method("UserGrantRole", AuthService::user_grant_role)
        .method("UserRevokeRole", AuthService::user_revoke_role)
        .method("RoleAdd", AuthService::role_add)
        .method("RoleGet", AuthService::role_get)
        .method("RoleList", AuthService::role_list)
        .method("RoleDelete", AuthService::role_delete)
        .method("RoleGrantPermission", AuthService::role_grant_permission)
        .method("RoleRevokePermission", AuthService::role_revoke_permission);
    table
        .service("v3lockpb.Lock", Arc::new(lock))
        .method("Lock", LockService::lock)
        .method("Unlock", LockService::unlock);
    table
        .service("v3electionpb.Election", Arc::new(ElectionService::new(components, queues)))
        .method("Campaign", ElectionService::campaign)
        .method("Proclaim", ElectionService::proclaim)
        .method("Leader", ElectionService::leader)
        .method("Observe", ElectionService::observe)
        .method("Resign", ElectionService::resign);
    table
        .service("chainfire.v1.Settings", Arc::new(SettingsService::new(components)))
        .method("SetLeaderLease", SettingsService::set_leader_lease);
    table
        .service("chainfire.v1.Tso", Arc::new(TsoService::new(components)))
        .method("GetTimestamp", TsoService::get_timestamp)
        .method("AllocId", TsoService::alloc_id);
    table
        .service("chainfire.v1.Regions", Arc::new(RegionsService::new(components)))
        .method("RegisterStore", RegionsService::register_store)
        .method("StoreHeartbeat", RegionsService::store_heartbeat)
        .method("GetStore", RegionsService::get_store)
        .method("ListStores", RegionsService::list_stores)
        .method("RegionHeartbeat", RegionsService::region_heartbeat)
        .method("GetRegion", RegionsService::get_region)
        .method("ListRegions", RegionsService::list_regions)
        .method("Split", RegionsService::split)
        .method("Merge", RegionsService::merge)
        .method("RemoveRegion", RegionsService::remove_region)
        .method("WatchRoutes", RegionsService::watch_routes);
    table
        .service("chainfire.v1.FsMeta", Arc::new(FsMetaService::new(components)))
        .method("RegisterMount", FsMetaService::register_mount)
        .method("ListMounts", FsMetaService::list_mounts)
        .method("RetireMount", FsMetaService::retire_mount)
        .method("Create", FsMetaService::create)
        .method("Lookup", FsMetaService::lookup)
        .method("GetInode", FsMetaService::get_inode)
        .method("UpdateInode", FsMetaService::update_inode)
        .method("ReadDir", FsMetaService::read_dir)
        .method("ReadDirPlus", FsMetaService::read_dir_plus)
        .method("Link", FsMetaService::link)
        .method("Unlink", FsMetaService::unlink)
        .method("RenameSubtree", FsMetaService::rename_subtree)
        .method("WatchSubtree", FsMetaService::watch_subtree)
        .method("SnapshotSubtree", FsMetaService::snapshot_subtree)
        .method("RetireSnapshot", FsMetaService::retire_snapshot)
        .method("SetQuota", FsMetaService::set_quota)
        .method("GetQuotaUsage", FsMetaService::get_quota_usage);
    table
        .service("chainfire.v1.Tenants", Arc::new(TenantsService::new(components)))
        .method("CreateTenant", TenantsService::create_tenant)
        .method("SetTenantQuota", TenantsService::set_tenant_quota)
        .method("ListTenants", TenantsService::list_tenants)
        .method("BindUser", TenantsService::bind_user)
        .method("DeleteTenant", TenantsService::delete_tenant);
    table
        .service("chainfire.v1.Inspection", Arc::new(InspectionService::new(components)))
        .method("Overview", InspectionService::overview)
        .method("Activity", InspectionService::activity);
    table
        .service("grpc.health.v1.Health", Arc::new(HealthService::new()))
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
