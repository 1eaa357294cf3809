//! One tenant, as a request's handler sees it.

use bytes::Bytes;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{Caller, Command, Confined};
use chainfire_proto::v1::Quota;

use crate::services::error::require;
use crate::services::{Keyspace, Result};
use crate::store::{Prefix, ROOT, Refusal, View};

/// The prefix of the tenants' records. Each holds a quota, under its tenant's name.
pub const RECORDS: &str = "/_chainfire/tenants/quotas/";
pub const ROLE_PREFIX: &str = "chainfire.tenant.";

pub struct Tenant {
    pub role: String,
    pub prefix: Prefix,
    pub(super) record: Bytes,
    pub(super) quota: Quota,
    /// The revision that created the tenant, which tells it from a later one of the same name.
    pub(super) created: i64,
}

/// Two values are equal if they are the same tenant, even if its quota changed in between.
impl PartialEq for Tenant {
    fn eq(&self, other: &Self) -> bool {
        (&self.record, self.created) == (&other.record, other.created)
    }
}

impl Tenant {
    pub(super) fn named(name: &str) -> Self {
        Self {
            role: format!("{ROLE_PREFIX}{name}"),
            prefix: Prefix::new(format!("/_chainfire/tenants/keys/{name}/")),
            record: format!("{RECORDS}{name}").into(),
            quota: Quota::default(),
            created: 0,
        }
    }

    /// Whether the caller has any tenant's role. This is cheap, and spares most callers
    /// [`Self::of`].
    pub fn binds(view: &View, caller: &Caller) -> bool {
        bindings(view, caller).next().is_some()
    }

    /// Returns the tenant of a caller that some tenant [binds](Self::binds).
    pub fn of(keys: &Keyspace, caller: &Caller) -> Result<Self> {
        let names = Vec::from_iter(bindings(keys.view, caller));
        require!(names.len() == 1, Invalid, "the user holds the roles of several tenants");
        let tenant = Self::named(names[0]);
        let (quota, version) = (keys.get(&tenant.record)?, keys.view.version(&tenant.record));
        let (quota, version) = quota.zip(version).ok_or(Refusal::PermissionDenied)?;
        Ok(Self { quota, created: version.create_revision.0, ..tenant })
    }

    /// Whether the tenant has been deleted as of `view`.
    pub fn has_ended(&self, view: &View) -> bool {
        view.version(&self.record).is_none_or(|version| version.create_revision != self.created)
    }

    pub fn owns_lease(&self, view: &View, id: i64) -> bool {
        view.leases.get(id).is_some_and(|lease| lease.owner == self.role)
    }

    /// Wraps a command so that it must stay within the quota and use only the tenant's leases. Its
    /// keys must already have the prefix.
    pub fn confine(&self, mut kind: Kind) -> Kind {
        if let Kind::GrantLease(grant) = &mut kind {
            grant.owner.clone_from(&self.role);
        }
        Kind::Confined(Box::new(Confined {
            command: Some(Box::new(Command { kind: Some(kind), ..Default::default() })),
            prefix: self.prefix.start.clone(),
            max_bytes: self.quota.bytes,
            max_keys: self.quota.count,
            lease_owner: self.role.clone(),
        }))
    }
}

/// Returns the names of the tenants whose roles a caller has. Root is never bound to a tenant, so
/// that it cannot lock itself out.
fn bindings<'a>(view: &'a View, caller: &Caller) -> impl Iterator<Item = &'a str> + use<'a> {
    let user = view.auth.user(&caller.user).ok().filter(|_| view.auth.is_enabled());
    let roles = user.map(|user| &user.roles).filter(|roles| roles.iter().all(|role| role != ROOT));
    roles.into_iter().flatten().filter_map(|role| role.strip_prefix(ROLE_PREFIX))
}
