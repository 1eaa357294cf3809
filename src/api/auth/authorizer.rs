//! Identifies the caller of a request, finds its tenant, and checks its permissions.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use chainfire_proto::internal::Caller;
use tonic::Status;

use super::provider::TokenProvider;
use super::simple::SimpleToken;
use crate::api::context::{Credentials, RequestContext};
use crate::api::grpc::errors;
use crate::api::reader::Reader;
use crate::api::tenancy::TenantScope;
use crate::audit::{Attempt, AuditLog};
use crate::clock::unix_time;
use crate::config::Config;
use crate::server::{ReadConsistency, Reads, Server};
use crate::services::tenants::Tenant;
use crate::store::{Access, ROOT, Refusal, Store, View};

/// Checks a request's credentials against the auth state of a view.
///
/// The credentials are checked again for each view, because the auth state can change while a
/// request waits. [`RequestContext`] gives the order in which a handler calls these methods.
pub struct Authorizer {
    store: Arc<Store>,
    reads: Arc<Reads>,
    reader: Arc<Reader>,
    tokens: Arc<TokenProvider>,
    audit_log: Option<Arc<AuditLog>>,
    /// Whether a certificate's common name identifies a user.
    accepts_certificates: bool,
}

impl Authorizer {
    pub fn new(
        config: &Config,
        server: &Server,
        tokens: Arc<TokenProvider>,
        reader: Arc<Reader>,
    ) -> Self {
        Self {
            store: server.store.clone(),
            reads: server.reads.clone(),
            reader,
            tokens,
            audit_log: server.audit_log.clone(),
            accepts_certificates: config.client_tls.client_cert_auth,
        }
    }

    /// Whether a client's certificate would identify a user at present.
    pub fn identifies_by_certificate(&self) -> bool {
        self.accepts_certificates && self.store.view().auth.is_enabled()
    }

    /// Identifies the caller, and records its tenant in `context`.
    pub async fn authenticate_and_resolve_tenant(
        &self,
        context: &mut RequestContext,
    ) -> Result<(), Status> {
        if self.is_anonymous(context) {
            return Ok(());
        }
        // The future is boxed, so that anonymous requests do not carry its state.
        Box::pin(async move {
            let (caller, view) = self.identify(context, self.store.view()).await?;
            let auth_revision = view.auth.revision();
            context.set_scope(self.scope_of(&caller, view).await?, auth_revision);
            // Checking a JWT's signature is costly, so each request does it only once.
            if let (Credentials::Token(_), TokenProvider::Jwt(_)) =
                (&context.credentials, &*self.tokens)
                && !caller.user.is_empty()
            {
                context.credentials = Credentials::Verified(caller.into());
            }
            Ok(())
        })
        .await
    }

    /// Returns the caller to name in a log entry. Its permissions are checked when the entry is
    /// applied.
    pub async fn caller(&self, context: &RequestContext) -> Result<Caller, Status> {
        if self.is_anonymous(context) {
            return Ok(Caller::default());
        }
        Ok(self.identify(context, self.store.view()).await?.0)
    }

    /// Returns a view with the given consistency, if the caller passes `check` in it.
    pub async fn view(
        &self,
        context: &RequestContext,
        consistency: ReadConsistency,
        check: impl FnOnce(Access) -> Result<(), Refusal>,
    ) -> Result<Arc<View>, Status> {
        let (caller, view) = self.identify(context, self.reads.view(consistency).await?).await?;
        let denied = OnceLock::new();
        if let Err(refusal) = check(view.access(&caller).recording(&denied)) {
            return Err(self.deny(context, caller.user, denied.into_inner(), refusal.into()));
        }
        Ok(view)
    }

    /// Returns a linearizable view, if the caller passes `check` in it.
    pub fn linearizable_view(
        &self,
        context: &RequestContext,
        check: impl FnOnce(Access) -> Result<(), Refusal>,
    ) -> impl Future<Output = Result<Arc<View>, Status>> {
        self.view(context, ReadConsistency::Linearizable, check)
    }

    /// Checks the caller against this member's own state, which works without a quorum.
    pub async fn check(
        &self,
        context: &RequestContext,
        check: impl FnOnce(Access) -> Result<(), Refusal>,
    ) -> Result<(), Status> {
        self.view(context, ReadConsistency::Local, check).await.map(drop)
    }

    /// [Checks](Self::check) that the caller has the root role.
    pub async fn check_root(&self, context: &RequestContext) -> Result<(), Status> {
        self.check(context, |access| access.check_admin()).await
    }

    /// Records a denial in the audit log, and returns its status.
    fn deny(
        &self,
        context: &RequestContext,
        user: String,
        range: Option<(Bytes, Bytes)>,
        status: Status,
    ) -> Status {
        if let Some(audit_log) = &self.audit_log {
            let method = context.method.as_ref().map(|method| method.path().to_owned());
            let (client, error) = (context.client_address, Some(status.message().to_owned()));
            audit_log.record_attempt(Attempt { method, user, client, range, error });
        }
        status
    }

    fn is_anonymous(&self, context: &RequestContext) -> bool {
        match context.credentials {
            Credentials::None => true,
            Credentials::Certificate(_) => !self.accepts_certificates,
            _ => false,
        }
    }

    /// Returns the caller, and the view in which it was identified: `view`, or a later one.
    async fn identify(
        &self,
        context: &RequestContext,
        mut view: Arc<View>,
    ) -> Result<(Caller, Arc<View>), Status> {
        let named = |user: &str, view: &View| Caller {
            user: user.into(),
            auth_revision: view.auth.revision(),
        };
        let caller = match &context.credentials {
            Credentials::Certificate(name) if self.accepts_certificates => named(name, &view),
            Credentials::None | Credentials::Certificate(_) => Caller::default(),
            Credentials::OwnProcess => named(ROOT, &view),
            Credentials::Verified(caller) => Caller::clone(caller),
            Credentials::Token(token) => {
                let token = token.to_str().unwrap_or_default();
                let token = token.strip_prefix("Bearer ").unwrap_or(token);
                // The future is boxed, so that requests without a token do not carry its state.
                match Box::pin(self.verify_token(token, &mut view)).await? {
                    Some(caller) => caller,
                    None if view.auth.is_enabled() => {
                        return Err(self.deny(
                            context,
                            String::new(),
                            None,
                            errors::invalid_token(),
                        ));
                    }
                    None => Caller::default(),
                }
            }
        };
        // The request's keys were translated for the whole keyspace, but this member has since
        // applied the user's binding to a tenant. The client must try again.
        if context.may_have_joined_tenant(view.auth.revision()) && Tenant::binds(&view, &caller) {
            return Err(Refusal::OldAuthRevision.into());
        }
        Ok((caller, view))
    }

    /// Returns the caller of a valid token. If the token is newer than `view`, the view is first
    /// replaced by a linearizable one.
    async fn verify_token(
        &self,
        token: &str,
        view: &mut Arc<View>,
    ) -> Result<Option<Caller>, Status> {
        match &*self.tokens {
            TokenProvider::Simple(tokens) => {
                let Some(token) = SimpleToken::parse(token) else { return Ok(None) };
                // etcd names a token by the index before its entry.
                if token.index.saturating_add(view.mixed.is_some().into()) > view.applied.index {
                    *view = self.reads.linearizable_view().await?;
                }
                Ok(tokens.verify(&token, view, unix_time()))
            }
            TokenProvider::Jwt(jwt) => {
                let Some(caller) = jwt.verify(token, unix_time()) else { return Ok(None) };
                if caller.auth_revision > view.auth.revision() {
                    *view = self.reads.linearizable_view().await?;
                }
                Ok(Some(caller))
            }
            TokenProvider::None => Ok(None),
        }
    }

    async fn scope_of(&self, caller: &Caller, view: Arc<View>) -> Result<TenantScope, Status> {
        if !Tenant::binds(&view, caller) {
            return Ok(TenantScope::default());
        }
        let caller = caller.clone();
        self.reader
            .read_records(view, move |keys| Tenant::of(keys, &caller))
            .await
            .map(TenantScope::of)
    }
}
