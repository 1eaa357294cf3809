//! Permission checks, by etcd's rules. While auth is disabled, every check passes.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::OnceLock;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::request_op::Request;
use chainfire_proto::etcdserverpb::{DeleteRangeRequest, PutRequest, RangeRequest, TxnRequest};
use chainfire_proto::internal::Caller;
use chainfire_proto::internal::command::Kind;

use super::rights::{ROOT, Right, has_role};
use super::state::Auth;
use crate::store::command::both_branches;
use crate::store::error::Refusal;
use crate::store::key_range::KeyRange;
use crate::store::lease::{LeaseId, LeaseTable};

type Decision = Result<(), Refusal>;

/// The permission checks for one caller in one view. Each returns `Ok` if the caller is permitted.
#[derive(Clone, Copy)]
pub struct Access<'a> {
    auth: &'a Auth,
    leases: &'a LeaseTable,
    caller: &'a Caller,
    /// Receives the first range for which a check fails.
    denied: Option<&'a OnceLock<(Bytes, Bytes)>>,
}

impl<'a> Access<'a> {
    pub(in crate::store) fn new(
        auth: &'a Auth,
        leases: &'a LeaseTable,
        caller: &'a Caller,
    ) -> Self {
        Self { auth, leases, caller, denied: None }
    }

    /// Records in `denied` the key and the range end for which a check fails.
    pub fn recording(self, denied: &'a OnceLock<(Bytes, Bytes)>) -> Self {
        Self { denied: Some(denied), ..self }
    }

    /// Checks that the caller has a user name. No permission is needed.
    pub fn authenticated(self) -> Decision {
        let is_anonymous = self.auth.enabled && self.caller.user.is_empty();
        if is_anonymous { Err(Refusal::UserEmpty) } else { Ok(()) }
    }

    /// Checks that the caller has the root role.
    pub fn check_admin(self) -> Decision {
        if !self.auth.enabled {
            return Ok(());
        }
        self.authenticated()?;
        permit(has_role(self.auth.user(&self.caller.user)?, ROOT))
    }

    /// Checks that the caller may read this user, which must be itself unless it is root.
    pub fn read_user(self, name: &str) -> Decision {
        if self.caller.user == name { Ok(()) } else { self.check_admin() }
    }

    /// Checks that the caller may read this role, which it must have unless it is root.
    pub fn read_role(self, name: &str) -> Decision {
        let is_own = self.auth.user(&self.caller.user).is_ok_and(|user| has_role(user, name));
        if is_own { Ok(()) } else { self.check_admin() }
    }

    /// Checks that the caller has `right` on every key of `range`.
    pub fn check_keys(self, right: Right, range: KeyRange) -> Decision {
        self.decide_keys(right, range).inspect_err(|_| {
            let copy = || (Bytes::copy_from_slice(range.key), Bytes::copy_from_slice(range.end));
            self.denied.map(|denied| denied.get_or_init(copy));
        })
    }

    fn decide_keys(self, right: Right, range: KeyRange) -> Decision {
        let auth = self.auth;
        if !auth.enabled {
            return Ok(());
        }
        self.authenticated()?;
        if self.caller.auth_revision != auth.revision() {
            return Err(Refusal::OldAuthRevision);
        }
        let rights = auth.rights(&self.caller.user).ok_or(Refusal::PermissionDenied)?;
        permit(rights.allow(right, range))
    }

    /// Checks that the caller has `right` on every key of a lease. Renewing or revoking a lease
    /// counts as writing its keys, and listing them counts as reading them.
    pub fn check_lease(self, right: Right, id: impl Into<LeaseId>) -> Decision {
        let id = id.into();
        if self.check_admin().is_ok() {
            return Ok(());
        }
        self.authenticated()?;
        let mut decision = Ok(permit(self.can_see_lease(id))?);
        self.leases.scan_keys(id, |key| {
            decision = self.check_keys(right, KeyRange::new(key, &[]));
            if decision.is_ok() { Continue(()) } else { Break(()) }
        });
        decision
    }

    /// Whether the caller may know that a lease exists. A lease that has an owner is visible only
    /// to root and to the users that have the owner's role.
    pub fn can_see_lease(self, id: impl Into<LeaseId>) -> bool {
        let owner = self.leases.get(id).map_or("", |lease| &lease.owner);
        owner.is_empty() || self.read_role(owner).is_ok()
    }

    pub fn check_range(self, range: &RangeRequest) -> Decision {
        self.check_keys(Right::Read, KeyRange::new(&range.key, &range.range_end))
    }

    /// Checks a transaction's compares and both of its branches, whichever would run.
    pub fn txn(self, txn: &TxnRequest) -> Decision {
        for compare in &txn.compare {
            self.check_keys(Right::Read, KeyRange::new(&compare.key, &compare.range_end))?;
        }
        both_branches(txn).try_for_each(|request| match request {
            Request::RequestRange(range) => self.check_range(range),
            Request::RequestPut(put) => self.put(put),
            Request::RequestDeleteRange(delete) => self.delete(delete),
            Request::RequestTxn(nested) => self.txn(nested),
        })
    }

    /// Checks a command. Every command needs the root role, except key writes, lease grants and
    /// lease revocations.
    pub fn check_command(self, command: &Kind) -> Decision {
        match command {
            _ if !self.auth.enabled => Ok(()),
            Kind::Put(put) => self.put(put),
            Kind::DeleteRange(delete) => self.delete(delete),
            Kind::Txn(txn) => self.txn(txn),
            Kind::GrantLease(_) => self.authenticated(),
            Kind::RevokeLease(id) => self.check_lease(Right::Write, *id),
            _ => self.check_admin(),
        }
    }

    fn put(self, put: &PutRequest) -> Decision {
        self.check_write(KeyRange::new(&put.key, &[]), put.prev_kv)?;
        if put.lease == 0 { Ok(()) } else { self.check_lease(Right::Write, put.lease) }
    }

    fn delete(self, delete: &DeleteRangeRequest) -> Decision {
        self.check_write(KeyRange::new(&delete.key, &delete.range_end), delete.prev_kv)
    }

    fn check_write(self, range: KeyRange, returns_previous: bool) -> Decision {
        self.check_keys(Right::Write, range)?;
        if returns_previous { self.check_keys(Right::Read, range) } else { Ok(()) }
    }
}

fn permit(is_permitted: bool) -> Decision {
    if is_permitted { Ok(()) } else { Err(Refusal::PermissionDenied) }
}
