//! Tenants. A tenant is a key prefix, a quota and a role.
//!
//! A user that has a tenant's role sees only the keys under that prefix, and only the leases that
//! the tenant owns. The state machine enforces the quota and the ownership of leases when it applies
//! a confined command, so concurrent writes cannot exceed the quota. Tenants share the store's
//! revision, its compaction and the members' CPU and memory.

mod admin;
mod tenant;
mod translate;

pub use self::admin::{TenantAdmin, list_tenants};
pub use self::tenant::Tenant;
pub use self::translate::{AddPrefix, RemovePrefix};
