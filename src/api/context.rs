//! What a handler knows about a request besides its message.

use std::net::SocketAddr;
use std::sync::Arc;

use chainfire_proto::internal::Caller;
use http::HeaderValue;
use http::request::Parts;
use http::uri::PathAndQuery;
use tonic::Status;

use super::consistency::{self, InvalidConsistency, WriteConsistency};
use super::grpc::{ResponseSink, StreamOptions, UnsplitMessages};
use super::tenancy::TenantScope;
use crate::net::Remote;
use crate::server::ReadConsistency;

/// The identity, tenant and consistency of one request, and where its response goes.
///
/// The request's metadata is read once, when the context is made. Invalid metadata is not reported
/// until the handler asks for it, so that errors come in the same order as in etcd. A handler works
/// in this order:
///
/// 1. It asks for the [read](Self::read_consistency) or [write](Self::write_consistency)
///    consistency, if its RPC has any.
/// 2. It validates the message.
/// 3. If the request names a key or a lease, it calls
///    `Authorizer::authenticate_and_resolve_tenant`. Until then, the [scope](Self::scope) is the
///    whole keyspace.
/// 4. It reads through `Authorizer::view`, or writes through `ClientProposer`. Both check the
///    caller's permissions.
#[derive(Clone)]
pub struct RequestContext {
    pub(super) credentials: Credentials,
    scope: TenantScope,
    /// The auth revision at which the tenant was resolved.
    tenant_auth_revision: Option<u64>,
    read_consistency: Result<Option<ReadConsistency>, InvalidConsistency>,
    write_consistency: Result<WriteConsistency, InvalidConsistency>,
    /// The path of the RPC.
    pub method: Option<PathAndQuery>,
    pub sink: ResponseSink,
    pub stream_options: StreamOptions,
    pub client_address: Option<SocketAddr>,
    /// Whether the client is the program in which this member is embedded.
    pub is_embedded_client: bool,
}

/// What a client presents to identify itself.
#[derive(Clone)]
pub enum Credentials {
    None,
    Token(HeaderValue),
    /// The common name of a verified certificate. It counts only with `--client-cert-auth`.
    Certificate(Arc<str>),
    /// The embedding program acts as root, since it can read the data directory anyway.
    OwnProcess,
    /// The caller of a JWT whose signature has been checked already.
    Verified(Arc<Caller>),
}

impl From<Parts> for RequestContext {
    fn from(Parts { headers, mut extensions, uri, .. }: Parts) -> Self {
        let Remote { address, conn, common_name, is_embedded_client, .. } =
            extensions.remove().unwrap_or_default();
        let token = headers.get("token").or_else(|| headers.get("authorization"));
        let credentials = match (token, common_name) {
            (Some(token), _) => Credentials::Token(token.clone()),
            _ if is_embedded_client => Credentials::OwnProcess,
            // An outside gateway sets this header. Its certificate does not identify its clients.
            (_, Some(name)) if !headers.contains_key("grpcgateway-accept") => {
                Credentials::Certificate(name)
            }
            _ => Credentials::None,
        };
        Self {
            credentials,
            scope: TenantScope::default(),
            tenant_auth_revision: None,
            read_consistency: consistency::of_reads(&headers),
            write_consistency: consistency::of_writes(&headers),
            method: uri.into_parts().path_and_query,
            sink: ResponseSink {
                conn,
                accepts_pieces: extensions.get::<UnsplitMessages>().is_none(),
            },
            stream_options: StreamOptions::of(&headers),
            client_address: address,
            is_embedded_client,
        }
    }
}

impl RequestContext {
    /// The consistency that the metadata asks for, or else the one that the request's own
    /// `serializable` field asks for.
    pub fn read_consistency(&self, serializable: bool) -> Result<ReadConsistency, Status> {
        Ok(self.read_consistency?.unwrap_or(ReadConsistency::from_serializable_flag(serializable)))
    }

    pub fn write_consistency(&self) -> Result<WriteConsistency, Status> {
        Ok(self.write_consistency?)
    }

    /// The part of the keyspace that the request may see.
    pub fn scope(&self) -> &TenantScope {
        &self.scope
    }

    /// Records the caller's tenant, as it was at `auth_revision`.
    pub(super) fn set_scope(&mut self, scope: TenantScope, auth_revision: u64) {
        (self.scope, self.tenant_auth_revision) = (scope, Some(auth_revision));
    }

    /// Whether the caller had no tenant when it was resolved, and the auth revision has changed
    /// since.
    pub(super) fn may_have_joined_tenant(&self, auth_revision: u64) -> bool {
        self.scope.has_no_tenant()
            && self.tenant_auth_revision.is_some_and(|resolved| resolved != auth_revision)
    }
}
