//! The keyspace that a call lives in: a tenant's, or the whole.

use std::sync::Arc;

use bytes::Bytes;
use chainfire_proto::internal::Caller;
use chainfire_proto::internal::command::Kind;
use tonic::Status;

use super::Api;
use crate::services::tenants::{Incoming, Outgoing, Tenant};
use crate::store::{Refusal, View};

#[derive(Clone, Default, PartialEq)]
pub struct Scope(Option<Arc<Tenant>>);

impl Scope {
    pub fn is_whole(&self) -> bool {
        self.0.is_none()
    }

    /// A request must have been validated first.
    pub fn add(&self, request: &mut impl Incoming) {
        self.0.iter().for_each(|tenant| request.add(tenant));
    }

    pub fn strip(&self, response: &mut impl Outgoing) {
        self.0.iter().for_each(|tenant| response.strip(&tenant.prefix));
    }

    /// How many bytes [`Self::strip`] takes off each key.
    pub fn prefix_length(&self) -> usize {
        self.0.as_ref().map_or(0, |tenant| tenant.prefix.len())
    }

    /// For the start of some keys, which unlike a key may be empty.
    pub fn join(&self, start: &Bytes) -> Bytes {
        self.0.as_ref().map_or_else(|| start.clone(), |tenant| tenant.prefix.join(start))
    }

    pub fn confine(&self, command: Kind) -> Kind {
        match &self.0 {
            Some(tenant) => tenant.confine(command),
            None => command,
        }
    }

    pub fn has_lease(&self, view: &View, id: i64) -> bool {
        self.0.as_ref().is_none_or(|tenant| tenant.owns_lease(view, id))
    }
}

impl Api {
    pub(super) async fn scope_of(&self, caller: &Caller, view: Arc<View>) -> Result<Scope, Status> {
        if !Tenant::binds(&view, caller) {
            return Ok(Scope::default());
        }
        let caller = caller.clone();
        let tenant = self.read_keys(view, move |keys| Tenant::of(keys, &caller)).await?;
        Ok(Scope(Some(Arc::new(tenant))))
    }

    /// A stream must not go on to show the keys of a later tenant with the same name.
    pub(super) fn check_alive(&self, scope: &Scope) -> Result<(), Refusal> {
        let has_ended = |tenant: &Arc<Tenant>| tenant.has_ended(&self.server.store.view());
        if scope.0.as_ref().is_some_and(has_ended) {
            Err(Refusal::PermissionDenied)
        } else {
            Ok(())
        }
    }

    /// To a tenant, any lease but its own is missing.
    pub(super) async fn can_see_lease(&self, scope: &Scope, id: i64) -> Result<bool, Status> {
        Ok(scope.has_lease(&self.server.store.view(), id)
            || scope.has_lease(&*self.server.reads.linearizable_view().await?, id))
    }
}
