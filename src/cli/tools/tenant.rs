//! `chainfire tenant` manages tenants, each of which has its own keyspace.

use chainfire_client::{Client, Quota};
use clap::Subcommand;

use super::error::ToolResult;
use super::output::{Table, row};

#[derive(Subcommand)]
pub enum Action {
    /// List the tenants, with what they use
    List,
    /// Make a tenant and its role
    Create {
        name: String,
        /// The most bytes of keys and values; 0 for no limit
        #[arg(long, default_value = "0")]
        max_bytes: u64,
        /// The most keys; 0 for no limit
        #[arg(long, default_value = "0")]
        max_keys: u64,
    },
    /// Change a tenant's limits; a limit that is not given is unchanged
    Quota {
        name: String,
        /// The most bytes of keys and values; 0 for no limit
        #[arg(long)]
        max_bytes: Option<u64>,
        /// The most keys; 0 for no limit
        #[arg(long)]
        max_keys: Option<u64>,
    },
    /// Confine a user to a tenant
    Bind {
        name: String,
        #[arg(value_name = "USER")]
        member: String,
    },
    /// Delete a tenant with all its keys and leases
    Delete { name: String },
}

pub async fn run(client: Client, action: Action) -> ToolResult<Table> {
    let changed = match action {
        Action::List => None,
        Action::Create { name, max_bytes, max_keys } => client
            .create_tenant(&name, Quota::new(max_bytes, max_keys))
            .await
            .map(|()| Some(name))?,
        Action::Quota { name, max_bytes, max_keys } => {
            let old = client.tenants().await?.into_iter().find(|tenant| tenant.name == name);
            let old = old.map(|tenant| tenant.usage.quota).unwrap_or_default();
            let quota = Quota::new(max_bytes.unwrap_or(old.bytes), max_keys.unwrap_or(old.count));
            client.set_tenant_quota(&name, quota).await.map(|()| Some(name))?
        }
        Action::Bind { name, member } => {
            client.bind_user(&name, &member).await.map(|()| Some(name))?
        }
        Action::Delete { name } => {
            return Ok(client.delete_tenant(&name).await.map(|()| Table::default())?);
        }
    };
    let mut tenants = client.tenants().await?;
    tenants.retain(|tenant| changed.iter().all(|name| *name == tenant.name));
    let limit = |limit: u64| (limit > 0).then_some(limit);
    let rows = tenants.into_iter().map(|tenant| {
        let (usage, quota) = (tenant.usage, tenant.usage.quota);
        row![
            tenant.name,
            usage.count,
            limit(quota.count),
            usage.bytes,
            limit(quota.bytes),
            tenant.users
        ]
    });
    Ok(Table::new(["name", "keys", "max_keys", "bytes", "max_bytes", "users"], rows))
}
