//! Creating, changing, listing and deleting tenants.
//!
//! A role and a key cannot change in one log entry. The role is therefore both created first and
//! deleted first. Until a request has finished, the tenant's users are refused, and the same
//! request can be repeated.

use std::sync::Arc;

use chainfire_proto::authpb::Permission;
use chainfire_proto::authpb::permission::Type;
use chainfire_proto::etcdserverpb::{
    AuthRoleGrantPermissionRequest, AuthUserGrantRoleRequest, RequestOp,
};
use chainfire_proto::internal::auth_command::Change;
use chainfire_proto::v1::{
    self, Done, ListTenantsRequest, ListTenantsResponse, Quota, Reason, Usage,
};
use futures_util::future::try_join_all;
use prost::Message;
use tonic::Status;

use super::tenant::{RECORDS, ROLE_PREFIX, Tenant};
use crate::server::{Command, Error, Server};
use crate::services;
use crate::services::checks::check_name;
use crate::services::error::require;
use crate::services::keyspace::decode;
use crate::services::{Keyspace, Outcome, check_protocol_level, reject};
use crate::store::{Prefix, ROOT, Refusal, Revision, ops};

const RESERVED_NAMES: [&str; 3] = ["iam", "metrics", "_system"];
const REVOCATIONS_AT_ONCE: usize = 1024;

pub fn list_tenants(
    keys: &Keyspace,
    _: &ListTenantsRequest,
) -> services::Result<ListTenantsResponse> {
    let (view, mut tenants) = (keys.view, Vec::new());
    for (name, quota) in keys.scan(&Prefix::new(RECORDS), &[], usize::MAX)? {
        let name = String::from_utf8_lossy(&name).into_owned();
        let Tenant { role, prefix, record, .. } = Tenant::named(&name);
        let (usage, quota) = (view.usage_below(&prefix), Some(decode(&record, quota)?));
        let (count, bytes) = (usage.keys, usage.bytes);
        tenants.push(v1::Tenant {
            name,
            usage: Some(Usage { bytes, count, quota }),
            role,
            users: vec![],
        });
    }
    for user in view.auth.user_names() {
        let names =
            view.auth.user(&user)?.roles.iter().filter_map(|role| role.strip_prefix(ROLE_PREFIX));
        for name in names {
            if let Ok(slot) = tenants.binary_search_by(|tenant| tenant.name.as_str().cmp(name)) {
                tenants[slot].users.push(user.clone());
            }
        }
    }
    Ok(ListTenantsResponse { header: None, tenants })
}

/// Creates, changes and deletes tenants. The API must first check that the caller is root.
pub struct TenantAdmin {
    server: Arc<Server>,
}

impl TenantAdmin {
    pub(in crate::services) fn new(server: Arc<Server>) -> Self {
        Self { server }
    }

    pub async fn create(&self, name: &str, quota: Quota) -> Outcome<Done> {
        check_protocol_level(&self.server.store.view())?;
        let (tenant, mod_revision) = self.find_tenant(name).await?;
        require!(mod_revision.is_none(), Exists, "the name {name} is taken");
        let Prefix { start: key, end: range_end } = tenant.prefix.clone();
        let perm = Some(Permission { perm_type: Type::Readwrite.into(), key, range_end });
        let grant = AuthRoleGrantPermissionRequest { name: tenant.role.clone(), perm };
        self.propose_if_needed(
            Command::auth(Change::AddRole(tenant.role.clone())),
            Refusal::RoleExists,
        )
        .await?;
        self.server.proposer.propose(Command::auth(Change::GrantPermission(grant))).await?;
        self.commit(&tenant, None, vec![ops::put(tenant.record.clone(), quota.encode_to_vec())])
            .await
    }

    pub async fn set_quota(&self, name: &str, quota: Quota) -> Outcome<Done> {
        let (tenant, mod_revision) = self.existing_tenant(name).await?;
        self.commit(
            &tenant,
            mod_revision,
            vec![ops::put(tenant.record.clone(), quota.encode_to_vec())],
        )
        .await
    }

    pub async fn bind_user(&self, name: &str, user: String) -> Outcome<Done> {
        let (Tenant { role, .. }, _) = self.existing_tenant(name).await?;
        let auth_state = self.server.store.view().auth.clone();
        let is_other_tenant = |held: &&String| **held != role && held.starts_with(ROLE_PREFIX);
        let held = &auth_state.user(&user)?.roles;
        require!(held.iter().all(|held| held != ROOT), Invalid, "root cannot be bound");
        if let Some(other) = held.iter().find(is_other_tenant) {
            return Err(reject(Reason::Exists, format!("the user holds the role {other:?}")));
        }
        let grant = Command::auth(Change::GrantRole(AuthUserGrantRoleRequest { user, role }));
        Ok((self.server.proposer.propose(grant).await?.revision, Done::default()))
    }

    pub async fn delete(&self, name: &str) -> Outcome<Done> {
        let (tenant, mod_revision) = self.existing_tenant(name).await?;
        self.propose_if_needed(
            Command::auth(Change::DeleteRole(tenant.role.clone())),
            Refusal::RoleNotFound,
        )
        .await?;
        let mut leases = Vec::new();
        let view = self.server.store.view();
        view.leases.for_each(|id, lease| leases.extend((lease.owner == tenant.role).then_some(id)));
        drop(view);
        for ids in leases.chunks(REVOCATIONS_AT_ONCE) {
            // The revocation is confined, since the id may pass to another owner meanwhile.
            let revoke = |&id| {
                self.propose_if_needed(
                    Command::revoke_lease(id).confine(|kind| tenant.confine(kind)),
                    Refusal::LeaseNotFound,
                )
            };
            try_join_all(ids.iter().map(revoke)).await?;
        }
        let deletions = vec![ops::clear(tenant.prefix.clone()), ops::delete(tenant.record.clone())];
        self.commit(&tenant, mod_revision, deletions).await
    }

    /// Returns the tenant of this name, and the revision of its record if it exists.
    async fn find_tenant(&self, name: &str) -> Result<(Tenant, Option<Revision>), Status> {
        require!(!RESERVED_NAMES.contains(&name), Invalid, "the name {name} is reserved");
        check_name("a tenant", name)?;
        let tenant = Tenant::named(name);
        let mod_revision =
            self.server.reads.linearizable_view().await?.mod_revision(&tenant.record);
        Ok((tenant, mod_revision))
    }

    async fn existing_tenant(&self, name: &str) -> Result<(Tenant, Option<Revision>), Status> {
        let (tenant, mod_revision) = self.find_tenant(name).await?;
        require!(mod_revision.is_some(), NotFound, "there is no tenant {name}");
        Ok((tenant, mod_revision))
    }

    /// Proposes a command. The refusal `done_already` means that it was not needed, and counts as
    /// success.
    async fn propose_if_needed<T>(
        &self,
        command: Command<T>,
        done_already: Refusal,
    ) -> Result<(), Error> {
        match self.server.proposer.propose(command).await {
            Err(error) if error != done_already.into() => Err(error),
            _ => Ok(()),
        }
    }

    /// Makes `writes` if the tenant's record is still at `mod_revision`.
    async fn commit(
        &self,
        tenant: &Tenant,
        mod_revision: Option<Revision>,
        writes: Vec<RequestOp>,
    ) -> Outcome<Done> {
        let txn = ops::if_unchanged(tenant.record.clone(), mod_revision, writes);
        let applied = self.server.quota.propose(Command::txn(txn).internal()).await?;
        require!(applied.output.succeeded, Stale, "the tenant changed meanwhile; try again");
        Ok((applied.revision, Done::default()))
    }
}
