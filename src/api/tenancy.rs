//! The two forms of a key: as a client knows it, and as it is stored.
//!
//! A tenant's keys are stored under a prefix that its clients never see. Requests and responses
//! hold a client's keys as plain `Bytes`. Anything that holds stored keys is wrapped in
//! [`Prefixed`], so a stored key cannot be compared with a client's key, or be put into a response,
//! by mistake. [`TenantScope`] converts between the two. For a caller without a tenant, the
//! conversion changes nothing and costs nothing.

use std::sync::Arc;

use bytes::Bytes;
use chainfire_proto::internal::command::Kind;

use crate::services::tenants::{AddPrefix, RemovePrefix, Tenant};
use crate::store::{Refusal, Store, View};

/// A value whose keys are as the store has them, with their tenant's prefix if they have one.
#[derive(Clone, Copy)]
pub struct Prefixed<T>(T);

pub type PrefixedKey = Prefixed<Bytes>;

impl<T> Prefixed<T> {
    /// Wraps a value that was read from the store, or was built from stored keys.
    pub fn new(value: T) -> Self {
        Self(value)
    }

    /// Borrows the value, to pass it to the store.
    pub fn get(&self) -> &T {
        &self.0
    }

    /// Unwraps the value, to pass it to the store. [`TenantScope::to_client`] unwraps it for a
    /// response.
    pub fn into_inner(self) -> T {
        self.0
    }

    pub fn as_ref(&self) -> Prefixed<&T> {
        Prefixed(&self.0)
    }

    pub fn map<U>(self, convert: impl FnOnce(T) -> U) -> Prefixed<U> {
        Prefixed(convert(self.0))
    }

    pub fn try_map<U, E>(&self, read: impl FnOnce(&T) -> Result<U, E>) -> Result<Prefixed<U>, E> {
        read(&self.0).map(Prefixed)
    }
}

/// The part of the keyspace that a request may see: a tenant's, or by default the whole.
#[derive(Clone, Default, PartialEq)]
pub struct TenantScope(Option<Arc<Tenant>>);

impl TenantScope {
    pub fn of(tenant: Tenant) -> Self {
        Self(Some(Arc::new(tenant)))
    }

    pub fn has_no_tenant(&self) -> bool {
        self.0.is_none()
    }

    /// Adds the tenant's prefix to the keys of a request, which must have been validated.
    pub fn to_prefixed<T: AddPrefix>(&self, mut request: T) -> Prefixed<T> {
        self.0.iter().for_each(|tenant| request.add_prefix(tenant));
        Prefixed(request)
    }

    /// Like [`Self::to_prefixed`], for a key prefix. An empty one gets the tenant's prefix too.
    pub fn prefix_to_stored(&self, prefix: &Bytes) -> PrefixedKey {
        Prefixed(
            self.0.as_ref().map_or_else(|| prefix.clone(), |tenant| tenant.prefix.join(prefix)),
        )
    }

    /// Removes the tenant's prefix from the keys of a response.
    pub fn to_client<T: RemovePrefix>(&self, Prefixed(mut response): Prefixed<T>) -> T {
        self.0.iter().for_each(|tenant| response.remove_prefix(&tenant.prefix));
        response
    }

    /// How many bytes [`Self::to_client`] removes from each key.
    pub fn prefix_length(&self) -> usize {
        self.0.as_ref().map_or(0, |tenant| tenant.prefix.len())
    }

    /// Makes a command obey the tenant's quota, and use only the tenant's leases.
    pub fn confine(&self, command: Kind) -> Kind {
        match &self.0 {
            Some(tenant) => tenant.confine(command),
            None => command,
        }
    }

    /// Whether the lease may be shown to this scope. A tenant sees only its own leases.
    pub fn has_lease(&self, view: &View, id: i64) -> bool {
        self.0.as_ref().is_none_or(|tenant| tenant.owns_lease(view, id))
    }

    /// Fails if the tenant has been deleted. A stream checks this before each response, so that it
    /// never shows the keys of a later tenant with the same name.
    pub fn check_exists(&self, store: &Store) -> Result<(), Refusal> {
        match &self.0 {
            Some(tenant) if tenant.has_ended(&store.view()) => Err(Refusal::PermissionDenied),
            _ => Ok(()),
        }
    }
}
