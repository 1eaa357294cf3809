//! One tenant, as a request's handler sees it.

use bytes::Bytes;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{Caller, Command, Confined};
use chainfire_proto::v1::Quota;

use crate::services::error::require;
use crate::services::{Keyspace, Result};
use crate::store::{Prefix, ROOT, Refusal, View};

pub const RECORDS: &str = "/_chainfire/tenants/quotas/";
pub const ROLE_PREFIX: &str = "chainfire.tenant.";

pub struct Tenant {
    pub role: String,
    pub prefix: Prefix,
    pub(super) record: Bytes,
    pub(super) quota: Quota,
    /// Tells it from a later tenant of the same name.
    pub(super) created: i64,
}

/// Its quota may have changed.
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

    /// A quick test that spares most callers [`Self::of`].
    pub fn binds(view: &View, caller: &Caller) -> bool {
        bindings(view, caller).next().is_some()
    }

    /// That of a caller whom some tenant [binds](Self::binds).
    pub fn of(keys: &Keyspace, caller: &Caller) -> Result<Self> {
        let names = Vec::from_iter(bindings(keys.view, caller));
        require!(names.len() == 1, Invalid, "the user holds the roles of several tenants");
        let tenant = Self::named(names[0]);
        let (quota, version) = (keys.get(&tenant.record)?, keys.view.version(&tenant.record));
        let (quota, version) = quota.zip(version).ok_or(Refusal::PermissionDenied)?;
        Ok(Self { quota, created: version.created, ..tenant })
    }

    /// Whether it has been deleted since.
    pub fn has_ended(&self, view: &View) -> bool {
        view.version(&self.record).is_none_or(|version| version.created != self.created)
    }

    pub fn owns_lease(&self, view: &View, id: i64) -> bool {
        view.leases.get(id).is_some_and(|lease| lease.owner == self.role)
    }

    /// Makes a command whose keys [have the prefix](AddPrefix) obey the quota, and use only the
    /// tenant's leases.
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

/// The tenants whose roles a caller holds. Root is never bound, lest it lock itself out.
fn bindings<'a>(view: &'a View, caller: &Caller) -> impl Iterator<Item = &'a str> + use<'a> {
    let user = view.auth.user(&caller.user).ok().filter(|_| view.auth.is_enabled());
    let roles = user.map(|user| &user.roles).filter(|roles| roles.iter().all(|role| role != ROOT));
    roles.into_iter().flatten().filter_map(|role| role.strip_prefix(ROLE_PREFIX))
}
