//! Managing tenants, which only root may do. A tenant's own users use the ordinary methods for
//! keys.

use chainfire_proto::v1::tenants_client::TenantsClient;
use chainfire_proto::v1::{
    self, BindUserRequest, DeleteTenantRequest, ListTenantsRequest, TenantRequest,
};

use crate::request::rpc;
use crate::{Client, Quota, Result, Usage};

/// A tenant, which has a keyspace that other tenants cannot see.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tenant {
    /// The tenant's name.
    pub name: String,
    /// The number and size of the tenant's keys, and its quota.
    pub usage: Usage,
    /// The role that binds a user to the tenant.
    pub role: String,
    /// The users who hold that role.
    pub users: Vec<String>,
}

impl Client {
    /// Creates a tenant and its role.
    pub async fn create_tenant(&self, name: &str, quota: Quota) -> Result<()> {
        let request = TenantRequest { name: name.into(), quota: quota.to_wire() };
        rpc!(self, Change, TenantsClient::create_tenant, request).map(drop)
    }

    /// Sets a tenant's quota. A tenant that is over its new quota keeps its keys, but cannot grow.
    pub async fn set_tenant_quota(&self, name: &str, quota: Quota) -> Result<()> {
        let request = TenantRequest { name: name.into(), quota: quota.to_wire() };
        rpc!(self, Change, TenantsClient::set_tenant_quota, request).map(drop)
    }

    /// Confines a user to a tenant's keyspace.
    pub async fn bind_user(&self, tenant: &str, user: &str) -> Result<()> {
        let request = BindUserRequest { name: tenant.into(), user: user.into() };
        rpc!(self, Change, TenantsClient::bind_user, request).map(drop)
    }

    /// Deletes a tenant with its keys, its leases and its role.
    pub async fn delete_tenant(&self, name: &str) -> Result<()> {
        rpc!(self, Change, TenantsClient::delete_tenant, DeleteTenantRequest { name: name.into() })
            .map(drop)
    }

    /// Lists the tenants, in the order of their names.
    pub async fn tenants(&self) -> Result<Vec<Tenant>> {
        let list = rpc!(self, Read, TenantsClient::list_tenants, ListTenantsRequest {})?;
        let tenant = |v1::Tenant { name, usage, role, users }| Tenant {
            name,
            usage: Usage::from_wire(usage),
            role,
            users,
        };
        Ok(list.tenants.into_iter().map(tenant).collect())
    }
}
