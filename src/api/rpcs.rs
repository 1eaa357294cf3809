//! Every RPC that clients can call, with its handler.

use std::sync::Arc;

use chainfire_proto::FILE_DESCRIPTOR_SET;

use super::chainfire::{
    FsMetaService, HistoryService, InspectionService, MigrationService, RegionsService,
    SettingsService, TenantsService, TsoService,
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
        .add_method("Range", KvService::range)
        .add_method("RangeStream", KvService::range_stream)
        .add_method("Put", KvService::put)
        .add_method("DeleteRange", KvService::delete_range)
        .add_method("Txn", KvService::txn)
        .add_method("Compact", KvService::compact);
    table
        .service("etcdserverpb.Watch", Arc::new(WatchService::new(components)))
        .add_streaming_method("Watch", WatchService::watch);
    table
        .service("etcdserverpb.Lease", leases)
        .add_method("LeaseGrant", LeaseService::lease_grant)
        .add_method("LeaseRevoke", LeaseService::lease_revoke)
        .add_streaming_method("LeaseKeepAlive", LeaseService::lease_keep_alive)
        .add_method("LeaseTimeToLive", LeaseService::lease_time_to_live)
        .add_method("LeaseLeases", LeaseService::lease_leases);
    table
        .service("etcdserverpb.Cluster", Arc::new(ClusterService::new(components)))
        .add_method("MemberAdd", ClusterService::member_add)
        .add_method("MemberRemove", ClusterService::member_remove)
        .add_method("MemberUpdate", ClusterService::member_update)
        .add_method("MemberList", ClusterService::member_list)
        .add_method("MemberPromote", ClusterService::member_promote);
    table
        .service("etcdserverpb.Maintenance", Arc::new(MaintenanceService::new(components)))
        .add_method("Alarm", MaintenanceService::alarm)
        .add_method("Status", MaintenanceService::status)
        .add_method("Defragment", MaintenanceService::defragment)
        .add_method("Hash", MaintenanceService::hash)
        .add_method("HashKV", MaintenanceService::hash_kv)
        .add_method("Snapshot", MaintenanceService::snapshot)
        .add_method("MoveLeader", MaintenanceService::move_leader)
        .add_method("Downgrade", MaintenanceService::downgrade);
    table
        .service("etcdserverpb.Auth", Arc::new(AuthService::new(components)))
        .add_method("AuthEnable", AuthService::auth_enable)
        .add_method("AuthDisable", AuthService::auth_disable)
        .add_method("AuthStatus", AuthService::auth_status)
        .add_method("Authenticate", AuthService::authenticate)
        .add_method("UserAdd", AuthService::user_add)
        .add_method("UserGet", AuthService::user_get)
        .add_method("UserList", AuthService::user_list)
        .add_method("UserDelete", AuthService::user_delete)
        .add_method("UserChangePassword", AuthService::user_change_password)
        .add_method("UserGrantRole", AuthService::user_grant_role)
        .add_method("UserRevokeRole", AuthService::user_revoke_role)
        .add_method("RoleAdd", AuthService::role_add)
        .add_method("RoleGet", AuthService::role_get)
        .add_method("RoleList", AuthService::role_list)
        .add_method("RoleDelete", AuthService::role_delete)
        .add_method("RoleGrantPermission", AuthService::role_grant_permission)
        .add_method("RoleRevokePermission", AuthService::role_revoke_permission);
    table
        .service("v3lockpb.Lock", Arc::new(lock))
        .add_method("Lock", LockService::lock)
        .add_method("Unlock", LockService::unlock);
    table
        .service("v3electionpb.Election", Arc::new(ElectionService::new(components, queues)))
        .add_method("Campaign", ElectionService::campaign)
        .add_method("Proclaim", ElectionService::proclaim)
        .add_method("Leader", ElectionService::leader)
        .add_method("Observe", ElectionService::observe)
        .add_method("Resign", ElectionService::resign);
    table
        .service("chainfire.v1.Settings", Arc::new(SettingsService::new(components)))
        .add_method("SetLeaderLease", SettingsService::set_leader_lease);
    table
        .service("chainfire.v1.Tso", Arc::new(TsoService::new(components)))
        .add_method("GetTimestamp", TsoService::get_timestamp)
        .add_method("AllocId", TsoService::alloc_id);
    table
        .service("chainfire.v1.Regions", Arc::new(RegionsService::new(components)))
        .add_method("RegisterStore", RegionsService::register_store)
        .add_method("StoreHeartbeat", RegionsService::store_heartbeat)
        .add_method("GetStore", RegionsService::get_store)
        .add_method("ListStores", RegionsService::list_stores)
        .add_method("RegionHeartbeat", RegionsService::region_heartbeat)
        .add_method("GetRegion", RegionsService::get_region)
        .add_method("ListRegions", RegionsService::list_regions)
        .add_method("Split", RegionsService::split)
        .add_method("Merge", RegionsService::merge)
        .add_method("RemoveRegion", RegionsService::remove_region)
        .add_method("WatchRoutes", RegionsService::watch_routes);
    table
        .service("chainfire.v1.FsMeta", Arc::new(FsMetaService::new(components)))
        .add_method("RegisterMount", FsMetaService::register_mount)
        .add_method("ListMounts", FsMetaService::list_mounts)
        .add_method("RetireMount", FsMetaService::retire_mount)
        .add_method("Create", FsMetaService::create)
        .add_method("Lookup", FsMetaService::lookup)
        .add_method("GetInode", FsMetaService::get_inode)
        .add_method("UpdateInode", FsMetaService::update_inode)
        .add_method("ReadDir", FsMetaService::read_dir)
        .add_method("ReadDirPlus", FsMetaService::read_dir_plus)
        .add_method("Link", FsMetaService::link)
        .add_method("Unlink", FsMetaService::unlink)
        .add_method("RenameSubtree", FsMetaService::rename_subtree)
        .add_method("WatchSubtree", FsMetaService::watch_subtree)
        .add_method("SnapshotSubtree", FsMetaService::snapshot_subtree)
        .add_method("RetireSnapshot", FsMetaService::retire_snapshot)
        .add_method("SetQuota", FsMetaService::set_quota)
        .add_method("GetQuotaUsage", FsMetaService::get_quota_usage);
    table
        .service("chainfire.v1.Tenants", Arc::new(TenantsService::new(components)))
        .add_method("CreateTenant", TenantsService::create_tenant)
        .add_method("SetTenantQuota", TenantsService::set_tenant_quota)
        .add_method("ListTenants", TenantsService::list_tenants)
        .add_method("BindUser", TenantsService::bind_user)
        .add_method("DeleteTenant", TenantsService::delete_tenant);
    table
        .service("chainfire.v1.History", Arc::new(HistoryService::new(components)))
        .add_method("Changes", HistoryService::changes)
        .add_method("RevisionAt", HistoryService::revision_at);
    table
        .service("chainfire.v1.Migration", Arc::new(MigrationService::new(components)))
        .add_method("Finalize", MigrationService::finalize);
    table
        .service("chainfire.v1.Inspection", Arc::new(InspectionService::new(components)))
        .add_method("Overview", InspectionService::overview)
        .add_method("Activity", InspectionService::activity);
    table
        .service("grpc.health.v1.Health", Arc::new(HealthService::new()))
        .add_method("Check", HealthService::check)
        .add_method("Watch", HealthService::watch);
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(FILE_DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    table.library_service(reflection().build_v1().expect("the descriptors are built in"));
    table.library_service(reflection().build_v1alpha().expect("the descriptors are built in"));
    table
}
