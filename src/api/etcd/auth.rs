//! The Auth service: users, roles and logging in.

use std::sync::Arc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use chainfire_proto::etcdserverpb::{self as pb, ResponseHeader};
use chainfire_proto::internal::auth_command::Change;
use chainfire_proto::internal::{AddUser, Password};
use tonic::Status;
use tracing::info;

use crate::api::auth::{Authorizer, Login};
use crate::api::client_proposer::ClientProposer;
use crate::api::components::Components;
use crate::api::context::RequestContext;
use crate::api::grpc::{Response, RpcResult, errors};
use crate::api::member::LocalMember;
use crate::server::Command;

pub struct AuthService {
    member: Arc<LocalMember>,
    authorizer: Arc<Authorizer>,
    login: Arc<Login>,
    proposer: Arc<ClientProposer>,
}

impl AuthService {
    pub fn new(components: &Components) -> Self {
        Self {
            member: components.member.clone(),
            authorizer: components.authorizer.clone(),
            login: components.login.clone(),
            proposer: components.proposer.clone(),
        }
    }

    pub async fn auth_enable(
        &self,
        context: RequestContext,
        _: pb::AuthEnableRequest,
    ) -> RpcResult<pb::AuthEnableResponse> {
        let header = self.change(&context, Change::SetEnabled(true)).await?;
        info!("enabled authentication");
        Ok(Response::new(pb::AuthEnableResponse { header }))
    }

    pub async fn auth_disable(
        &self,
        context: RequestContext,
        _: pb::AuthDisableRequest,
    ) -> RpcResult<pb::AuthDisableResponse> {
        let header = self.change(&context, Change::SetEnabled(false)).await?;
        info!("disabled authentication");
        Ok(Response::new(pb::AuthDisableResponse { header }))
    }

    pub async fn auth_status(
        &self,
        context: RequestContext,
        _: pb::AuthStatusRequest,
    ) -> RpcResult<pb::AuthStatusResponse> {
        // Any caller may ask, but an invalid token is still refused.
        let view = self.authorizer.linearizable_view(&context, |_| Ok(())).await?;
        Ok(Response::new(pb::AuthStatusResponse {
            header: self.member.header(view.revision),
            enabled: view.auth.is_enabled(),
            auth_revision: view.auth.revision(),
        }))
    }

    pub async fn authenticate(
        &self,
        context: RequestContext,
        request: pb::AuthenticateRequest,
    ) -> RpcResult<pb::AuthenticateResponse> {
        let pb::AuthenticateRequest { name, password } = request;
        let token = self.login.log_in(name, &password, context.client_address).await?;
        Ok(Response::new(pb::AuthenticateResponse { header: self.member.current_header(), token }))
    }

    pub async fn user_add(
        &self,
        context: RequestContext,
        request: pb::AuthUserAddRequest,
    ) -> RpcResult<pb::AuthUserAddResponse> {
        let pb::AuthUserAddRequest { name, password, options, .. } = request;
        let password_hash = match options.unwrap_or_default().no_password {
            true => Bytes::new(),
            false => self.hash_password(&context, password).await?,
        };
        let add = Change::AddUser(AddUser { name, password_hash, options });
        let header = self.change(&context, add).await?;
        Ok(Response::new(pb::AuthUserAddResponse { header }))
    }

    pub async fn user_get(
        &self,
        context: RequestContext,
        request: pb::AuthUserGetRequest,
    ) -> RpcResult<pb::AuthUserGetResponse> {
        let view = self
            .authorizer
            .linearizable_view(&context, |access| access.read_user(&request.name))
            .await?;
        let roles = view.auth.user(&request.name)?.roles.clone();
        Ok(Response::new(pb::AuthUserGetResponse {
            header: self.member.header(view.revision),
            roles,
        }))
    }

    pub async fn user_list(
        &self,
        context: RequestContext,
        _: pb::AuthUserListRequest,
    ) -> RpcResult<pb::AuthUserListResponse> {
        let view =
            self.authorizer.linearizable_view(&context, |access| access.check_admin()).await?;
        let (header, users) = (self.member.header(view.revision), view.auth.user_names());
        Ok(Response::new(pb::AuthUserListResponse { header, users }))
    }

    pub async fn user_delete(
        &self,
        context: RequestContext,
        request: pb::AuthUserDeleteRequest,
    ) -> RpcResult<pb::AuthUserDeleteResponse> {
        let header = self.change(&context, Change::DeleteUser(request.name)).await?;
        Ok(Response::new(pb::AuthUserDeleteResponse { header }))
    }

    pub async fn user_change_password(
        &self,
        context: RequestContext,
        request: pb::AuthUserChangePasswordRequest,
    ) -> RpcResult<pb::AuthUserChangePasswordResponse> {
        let hash = if request.password.is_empty() {
            let given = BASE64_STANDARD.decode(request.hashed_password);
            given.map_err(|_| errors::no_password_user())?.into()
        } else {
            self.hash_password(&context, request.password).await?
        };
        let set = Change::SetPassword(Password { user: request.name, hash, is_malformed: false });
        let header = self.change(&context, set).await?;
        Ok(Response::new(pb::AuthUserChangePasswordResponse { header }))
    }

    pub async fn user_grant_role(
        &self,
        context: RequestContext,
        request: pb::AuthUserGrantRoleRequest,
    ) -> RpcResult<pb::AuthUserGrantRoleResponse> {
        let header = self.change(&context, Change::GrantRole(request)).await?;
        Ok(Response::new(pb::AuthUserGrantRoleResponse { header }))
    }

    pub async fn user_revoke_role(
        &self,
        context: RequestContext,
        request: pb::AuthUserRevokeRoleRequest,
    ) -> RpcResult<pb::AuthUserRevokeRoleResponse> {
        let header = self.change(&context, Change::RevokeRole(request)).await?;
        Ok(Response::new(pb::AuthUserRevokeRoleResponse { header }))
    }

    pub async fn role_add(
        &self,
        context: RequestContext,
        request: pb::AuthRoleAddRequest,
    ) -> RpcResult<pb::AuthRoleAddResponse> {
        let header = self.change(&context, Change::AddRole(request.name)).await?;
        Ok(Response::new(pb::AuthRoleAddResponse { header }))
    }

    pub async fn role_get(
        &self,
        context: RequestContext,
        request: pb::AuthRoleGetRequest,
    ) -> RpcResult<pb::AuthRoleGetResponse> {
        let view = self
            .authorizer
            .linearizable_view(&context, |access| access.read_role(&request.role))
            .await?;
        let perm = view.auth.permissions(&request.role)?;
        Ok(Response::new(pb::AuthRoleGetResponse {
            header: self.member.header(view.revision),
            perm,
        }))
    }

    pub async fn role_list(
        &self,
        context: RequestContext,
        _: pb::AuthRoleListRequest,
    ) -> RpcResult<pb::AuthRoleListResponse> {
        let view =
            self.authorizer.linearizable_view(&context, |access| access.check_admin()).await?;
        let (header, roles) = (self.member.header(view.revision), view.auth.role_names());
        Ok(Response::new(pb::AuthRoleListResponse { header, roles }))
    }

    pub async fn role_delete(
        &self,
        context: RequestContext,
        request: pb::AuthRoleDeleteRequest,
    ) -> RpcResult<pb::AuthRoleDeleteResponse> {
        let header = self.change(&context, Change::DeleteRole(request.role)).await?;
        Ok(Response::new(pb::AuthRoleDeleteResponse { header }))
    }

    pub async fn role_grant_permission(
        &self,
        context: RequestContext,
        request: pb::AuthRoleGrantPermissionRequest,
    ) -> RpcResult<pb::AuthRoleGrantPermissionResponse> {
        let header = self.change(&context, Change::GrantPermission(request)).await?;
        Ok(Response::new(pb::AuthRoleGrantPermissionResponse { header }))
    }

    pub async fn role_revoke_permission(
        &self,
        context: RequestContext,
        request: pb::AuthRoleRevokePermissionRequest,
    ) -> RpcResult<pb::AuthRoleRevokePermissionResponse> {
        let header = self.change(&context, Change::RevokePermission(request)).await?;
        Ok(Response::new(pb::AuthRoleRevokePermissionResponse { header }))
    }

    async fn change(
        &self,
        context: &RequestContext,
        change: Change,
    ) -> Result<Option<ResponseHeader>, Status> {
        Ok(self
            .member
            .header(self.proposer.propose(context, Command::auth(change)).await?.revision))
    }

    /// Hashes a password. The caller's permission is checked first, so that a command that would be
    /// refused costs no hashing.
    async fn hash_password(
        &self,
        context: &RequestContext,
        password: String,
    ) -> Result<Bytes, Status> {
        self.authorizer.linearizable_view(context, |access| access.check_admin()).await?;
        self.login.hash_password(password).await
    }
}
