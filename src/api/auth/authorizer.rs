//! From what a request carries to who is calling, and whether they may.

use std::sync::Arc;

use chainfire_proto::internal::Caller;
use tonic::metadata::AsciiMetadataValue;
use tonic::{Request, Status};

use super::Tokens;
use super::simple::SimpleToken;
use crate::api::tenancy::Scope;
use crate::api::{Api, status};
use crate::clock::since_1970;
use crate::net::Remote;
use crate::server::ReadConsistency;
use crate::services::tenants::Tenant;
use crate::store::{Access, Refusal, View};

#[derive(Clone)]
pub struct Credentials {
    proof: Proof,
    /// The whole keyspace, until the call has [entered](Api::enter) its own.
    pub scope: Scope,
    /// The auth revision at which it did.
    entered_at: Option<u64>,
}

/// What a client offers to show who it is.
#[derive(Clone)]
enum Proof {
    None,
    Token(AsciiMetadataValue),
    /// The common name of a verified certificate.
    Certificate(Arc<str>),
    /// A signed token that has been checked already.
    Verified(Arc<Caller>),
}

impl Api {
    pub(in crate::api) fn credentials<T>(&self, request: &Request<T>) -> Credentials {
        Credentials { proof: self.proof(request), scope: Scope::default(), entered_at: None }
    }

    fn proof<T>(&self, request: &Request<T>) -> Proof {
        let metadata = request.metadata();
        if let Some(token) = metadata.get("token").or_else(|| metadata.get("authorization")) {
            return Proof::Token(token.clone());
        }
        let remote = request.extensions().get::<Remote>();
        // A program that runs the member has its data directory too.
        if remote.is_some_and(|remote| remote.is_own_process) {
            return Proof::Certificate("root".into());
        }
        // The certificate of a gateway, which marks its calls so, is not that of its clients.
        if !self.config.client_tls.client_cert_auth || metadata.contains_key("grpcgateway-accept") {
            return Proof::None;
        }
        let name = remote.and_then(|remote| remote.common_name.clone());
        name.map_or(Proof::None, Proof::Certificate)
    }

    pub(in crate::api) fn open<T>(&self, request: Request<T>) -> (Credentials, T) {
        (self.credentials(&request), request.into_inner())
    }

    /// Finds the caller's keyspace. Every call that names a key or a lease begins with this.
    pub(in crate::api) async fn enter(
        &self,
        credentials: Credentials,
    ) -> Result<Credentials, Status> {
        if let Proof::None = credentials.proof {
            return Ok(credentials);
        }
        Box::pin(async move {
            let (caller, view) = self.identify(&credentials, self.server.store.view()).await?;
            let entered_at = Some(view.auth.revision());
            let scope = self.scope_of(&caller, view).await?;
            let proof = match (credentials.proof, &self.logins.tokens) {
                (Proof::Token(_), Tokens::Jwt(_)) if !caller.user.is_empty() => {
                    Proof::Verified(caller.into())
                }
                (proof, _) => proof,
            };
            Ok(Credentials { proof, scope, entered_at })
        })
        .await
    }

    /// The caller to name in a log entry.
    pub(in crate::api) async fn caller(&self, credentials: &Credentials) -> Result<Caller, Status> {
        match &credentials.proof {
            Proof::None => Ok(Caller::default()),
            _ => Ok(self.identify(credentials, self.server.store.view()).await?.0),
        }
    }

    /// A view to read from, in which the caller passes `check`.
    pub(in crate::api) async fn view_for(
        &self,
        credentials: &Credentials,
        consistency: ReadConsistency,
        check: impl FnOnce(Access) -> Result<(), Refusal>,
    ) -> Result<Arc<View>, Status> {
        let (caller, view) =
            self.identify(credentials, self.server.reads.view(consistency).await?).await?;
        check(view.access(&caller))?;
        Ok(view)
    }

    /// Checks by this member's own state, so that it works without a quorum.
    pub(in crate::api) async fn require(
        &self,
        credentials: &Credentials,
        check: impl FnOnce(Access) -> Result<(), Refusal>,
    ) -> Result<(), Status> {
        self.view_for(credentials, ReadConsistency::Local, check).await.map(drop)
    }

    pub(in crate::api) async fn require_root<T>(&self, request: &Request<T>) -> Result<(), Status> {
        self.require(&self.credentials(request), |may| may.administer()).await
    }

    /// Returns the caller with the view that knows it: `view`, or a later one.
    async fn identify(
        &self,
        credentials: &Credentials,
        mut view: Arc<View>,
    ) -> Result<(Caller, Arc<View>), Status> {
        let caller = match &credentials.proof {
            Proof::None => Caller::default(),
            Proof::Verified(caller) => Caller::clone(caller),
            Proof::Certificate(name) => {
                Caller { user: name.to_string(), auth_revision: view.auth.revision() }
            }
            Proof::Token(token) => {
                let token = token.to_str().unwrap_or_default();
                let token = token.strip_prefix("Bearer ").unwrap_or(token);
                // Boxed, so that calls without a token do not carry its state.
                match Box::pin(self.bearer(token, &mut view)).await? {
                    Some(caller) => caller,
                    None if view.auth.is_enabled() => return Err(status::invalid_token()),
                    None => Caller::default(),
                }
            }
        };
        // It was bound to a tenant, and this member has only just heard.
        let has_changed = credentials.entered_at.is_some_and(|then| then != view.auth.revision());
        if has_changed && credentials.scope.is_whole() && Tenant::binds(&view, &caller) {
            return Err(Refusal::OldAuthRevision.into());
        }
        Ok((caller, view))
    }

    /// Whose token this is. If it was issued in a state later than `view`, catches up first.
    async fn bearer(&self, token: &str, view: &mut Arc<View>) -> Result<Option<Caller>, Status> {
        match &self.logins.tokens {
            Tokens::Simple(tokens) => {
                let Some(token) = SimpleToken::parse(token) else { return Ok(None) };
                if token.index > view.applied.index {
                    *view = self.server.reads.linearizable_view().await?;
                }
                Ok(tokens.verify(&token, view, since_1970()))
            }
            Tokens::Jwt(jwt) => {
                let Some(caller) = jwt.verify(token, since_1970()) else { return Ok(None) };
                if caller.auth_revision > view.auth.revision() {
                    *view = self.server.reads.linearizable_view().await?;
                }
                Ok(Some(caller))
            }
            Tokens::None => Ok(None),
        }
    }
}
