//! Exchanges a user's password for a token.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use chainfire_proto::internal::auth_command::Change;
use chainfire_proto::internal::{Caller, IssueToken};
use tonic::Status;
use tracing::warn;

use super::passwords::Passwords;
use super::provider::TokenProvider;
use super::simple::{SimpleToken, SimpleTokens};
use crate::api::grpc::errors;
use crate::audit::{Attempt, AuditLog};
use crate::clock::unix_time;
use crate::server::{self, Command, Proposer, Reads, Server};
use crate::store::{Refusal, Store};

/// A failed login is logged with at most this many characters of the user's name.
const LOGGED_NAME_CHARS: usize = 64;

/// Checks and hashes passwords, and issues tokens.
pub struct Login {
    store: Arc<Store>,
    reads: Arc<Reads>,
    proposer: Arc<Proposer>,
    tokens: Arc<TokenProvider>,
    passwords: Passwords,
    audit_log: Option<Arc<AuditLog>>,
}

impl Login {
    pub fn new(server: &Server, tokens: Arc<TokenProvider>, passwords: Passwords) -> Self {
        Self {
            store: server.store.clone(),
            audit_log: server.audit_log.clone(),
            reads: server.reads.clone(),
            proposer: server.proposer.clone(),
            tokens,
            passwords,
        }
    }

    pub async fn hash_password(&self, password: String) -> Result<Bytes, Status> {
        self.passwords.hash(password).await
    }

    /// Returns a new token. The password may be changed while it is being checked, so the token is
    /// issued only if the user still has the hash that matched.
    pub async fn log_in(
        &self,
        user: String,
        password: &str,
        client: Option<SocketAddr>,
    ) -> Result<String, Status> {
        let shown: String = user.chars().take(LOGGED_NAME_CHARS).collect();
        let outcome = self.issue_token(user, password).await;
        if let Some(audit_log) = &self.audit_log {
            let error = outcome.as_ref().err().map(|status| status.message().to_owned());
            audit_log.record_attempt(Attempt {
                method: None,
                user: shown,
                client,
                range: None,
                error,
            });
        }
        outcome
    }

    async fn issue_token(&self, user: String, password: &str) -> Result<String, Status> {
        let password_hash = self.check_password(&user, password).await?;
        loop {
            let auth = self.reads.linearizable_view().await?.auth.clone();
            if auth.user_for_login(&user)?.password != password_hash {
                return Err(Refusal::AuthFailed.into());
            }
            let caller = Caller { user: user.clone(), auth_revision: auth.revision() };
            match &*self.tokens {
                TokenProvider::Simple(_) => match self.issue_simple_token(caller).await {
                    Err(server::Error::Refused(Refusal::OldAuthRevision)) => {}
                    outcome => return Ok(outcome?),
                },
                TokenProvider::Jwt(jwt) => return jwt.issue(&caller, unix_time()),
                TokenProvider::None => return Err(Refusal::AuthFailed.into()),
            }
        }
    }

    async fn issue_simple_token(&self, caller: Caller) -> server::Result<String> {
        let (secret, token) = SimpleTokens::generate(caller.user, unix_time());
        let (is_mixed, auth_revision) = (self.store.is_mixed(), caller.auth_revision);
        let logged_secret = if is_mixed { secret.clone() } else { String::new() };
        let issue = IssueToken { token: Some(token), auth_revision, secret: logged_secret };
        let index = self.proposer.propose(Command::auth(Change::IssueToken(issue))).await?.output.0;
        // An entry in etcd's encoding issues the token at any auth revision.
        if is_mixed && self.store.view().auth.revision() != auth_revision {
            return Err(Refusal::OldAuthRevision.into());
        }
        Ok(SimpleToken { secret: &secret, index }.text())
    }

    /// Returns the hash that the password matches.
    async fn check_password(&self, name: &str, password: &str) -> Result<Bytes, Status> {
        let user = self.reads.linearizable_view().await?.auth.user_for_login(name).cloned();
        let refusal = match user {
            Err(Refusal::AuthNotEnabled) => return Err(Refusal::AuthNotEnabled.into()),
            Ok(user) if user.options.unwrap_or_default().no_password => errors::no_password_user(),
            Ok(user) if self.passwords.matches(password, user.password.clone()).await? => {
                return Ok(user.password);
            }
            _ => Refusal::AuthFailed.into(),
        };
        let user: String = name.chars().take(LOGGED_NAME_CHARS).collect();
        warn!(user, "invalid authentication was requested");
        Err(refusal)
    }
}
