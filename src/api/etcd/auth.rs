//! The Auth service.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use chainfire_proto::etcdserverpb::{self as pb, ResponseHeader};
use chainfire_proto::internal::auth_command::Change;
use chainfire_proto::internal::{AddUser, Password};
use tonic::{Request, Status};
use tracing::info;

use crate::api::auth::Credentials;
use crate::api::grpc::encode::Response;
use crate::api::{Api, Reply, status};
use crate::server::ReadConsistency;
use crate::store::ops;

impl Api {
    pub async fn auth_enable(
        &self,
        request: Request<pb::AuthEnableRequest>,
    ) -> Reply<pb::AuthEnableResponse> {
        let header =
            self.change_auth(&self.credentials(&request), Change::SetEnabled(true)).await?;
        info!("enabled authentication");
        Ok(Response::new(pb::AuthEnableResponse { header }))
    }

    pub async fn auth_disable(
        &self,
        request: Request<pb::AuthDisableRequest>,
    ) -> Reply<pb::AuthDisableResponse> {
        let header =
            self.change_auth(&self.credentials(&request), Change::SetEnabled(false)).await?;
        info!("disabled authentication");
        Ok(Response::new(pb::AuthDisableResponse { header }))
    }

    pub async fn auth_status(
        &self,
        request: Request<pb::AuthStatusRequest>,
    ) -> Reply<pb::AuthStatusResponse> {
        // Anyone may ask, but not with a bad token.
        let view = self
            .view_for(&self.credentials(&request), ReadConsistency::Linearizable, |_| Ok(()))
            .await?;
        Ok(Response::new(pb::AuthStatusResponse {
            header: self.header(view.revision),
            enabled: view.auth.is_enabled(),
            auth_revision: view.auth.revision(),
        }))
    }

    pub async fn authenticate(
        &self,
        request: Request<pb::AuthenticateRequest>,
    ) -> Reply<pb::AuthenticateResponse> {
        let pb::AuthenticateRequest { name, password } = request.into_inner();
        let token = self.log_in(name, &password).await?;
        Ok(Response::new(pb::AuthenticateResponse { header: self.current_header(), token }))
    }

    pub async fn user_add(
        &self,
        request: Request<pb::AuthUserAddRequest>,
    ) -> Reply<pb::AuthUserAddResponse> {
        let (credentials, pb::AuthUserAddRequest { name, password, options, .. }) =
            self.open(request);
        let password_hash = match options.unwrap_or_default().no_password {
            true => Bytes::new(),
            false => self.hash_password(&credentials, password).await?,
        };
        let add = Change::AddUser(AddUser { name, password_hash, options });
        let header = self.change_auth(&credentials, add).await?;
        Ok(Response::new(pb::AuthUserAddResponse { header }))
    }

    pub async fn user_get(
        &self,
        request: Request<pb::AuthUserGetRequest>,
    ) -> Reply<pb::AuthUserGetResponse> {
        let (credentials, request) = self.open(request);
        let view = self
            .view_for(&credentials, ReadConsistency::Linearizable, |may| {
                may.see_user(&request.name)
            })
            .await?;
        let roles = view.auth.user(&request.name)?.roles.clone();
        Ok(Response::new(pb::AuthUserGetResponse { header: self.header(view.revision), roles }))
    }

    pub async fn user_list(
        &self,
        request: Request<pb::AuthUserListRequest>,
    ) -> Reply<pb::AuthUserListResponse> {
        let view = self
            .view_for(&self.credentials(&request), ReadConsistency::Linearizable, |may| {
                may.administer()
            })
            .await?;
        let (header, users) = (self.header(view.revision), view.auth.user_names());
        Ok(Response::new(pb::AuthUserListResponse { header, users }))
    }

    pub async fn user_delete(
        &self,
        request: Request<pb::AuthUserDeleteRequest>,
    ) -> Reply<pb::AuthUserDeleteResponse> {
        let (credentials, request) = self.open(request);
        let header = self.change_auth(&credentials, Change::DeleteUser(request.name)).await?;
        Ok(Response::new(pb::AuthUserDeleteResponse { header }))
    }

    pub async fn user_change_password(
        &self,
        request: Request<pb::AuthUserChangePasswordRequest>,
    ) -> Reply<pb::AuthUserChangePasswordResponse> {
        let (credentials, request) = self.open(request);
        let hash = if request.password.is_empty() {
            let given = BASE64_STANDARD.decode(request.hashed_password);
            given.map_err(|_| status::no_password_user())?.into()
        } else {
            self.hash_password(&credentials, request.password).await?
        };
        let set = Change::SetPassword(Password { user: request.name, hash });
        let header = self.change_auth(&credentials, set).await?;
        Ok(Response::new(pb::AuthUserChangePasswordResponse { header }))
    }

    pub async fn user_grant_role(
        &self,
        request: Request<pb::AuthUserGrantRoleRequest>,
    ) -> Reply<pb::AuthUserGrantRoleResponse> {
        let (credentials, request) = self.open(request);
        let header = self.change_auth(&credentials, Change::GrantRole(request)).await?;
        Ok(Response::new(pb::AuthUserGrantRoleResponse { header }))
    }

    pub async fn user_revoke_role(
        &self,
        request: Request<pb::AuthUserRevokeRoleRequest>,
    ) -> Reply<pb::AuthUserRevokeRoleResponse> {
        let (credentials, request) = self.open(request);
        let header = self.change_auth(&credentials, Change::RevokeRole(request)).await?;
        Ok(Response::new(pb::AuthUserRevokeRoleResponse { header }))
    }

    pub async fn role_add(
        &self,
        request: Request<pb::AuthRoleAddRequest>,
    ) -> Reply<pb::AuthRoleAddResponse> {
        let (credentials, request) = self.open(request);
        let header = self.change_auth(&credentials, Change::AddRole(request.name)).await?;
        Ok(Response::new(pb::AuthRoleAddResponse { header }))
    }

    pub async fn role_get(
        &self,
        request: Request<pb::AuthRoleGetRequest>,
    ) -> Reply<pb::AuthRoleGetResponse> {
        let (credentials, request) = self.open(request);
        let view = self
            .view_for(&credentials, ReadConsistency::Linearizable, |may| {
                may.see_role(&request.role)
            })
            .await?;
        let perm = view.auth.permissions(&request.role)?;
        Ok(Response::new(pb::AuthRoleGetResponse { header: self.header(view.revision), perm }))
    }

    pub async fn role_list(
        &self,
        request: Request<pb::AuthRoleListRequest>,
    ) -> Reply<pb::AuthRoleListResponse> {
        let view = self
            .view_for(&self.credentials(&request), ReadConsistency::Linearizable, |may| {
                may.administer()
            })
            .await?;
        let (header, roles) = (self.header(view.revision), view.auth.role_names());
        Ok(Response::new(pb::AuthRoleListResponse { header, roles }))
    }

    pub async fn role_delete(
        &self,
        request: Request<pb::AuthRoleDeleteRequest>,
    ) -> Reply<pb::AuthRoleDeleteResponse> {
        let (credentials, request) = self.open(request);
        let header = self.change_auth(&credentials, Change::DeleteRole(request.role)).await?;
        Ok(Response::new(pb::AuthRoleDeleteResponse { header }))
    }

    pub async fn role_grant_permission(
        &self,
        request: Request<pb::AuthRoleGrantPermissionRequest>,
    ) -> Reply<pb::AuthRoleGrantPermissionResponse> {
        let (credentials, request) = self.open(request);
        let header = self.change_auth(&credentials, Change::GrantPermission(request)).await?;
        Ok(Response::new(pb::AuthRoleGrantPermissionResponse { header }))
    }

    pub async fn role_revoke_permission(
        &self,
        request: Request<pb::AuthRoleRevokePermissionRequest>,
    ) -> Reply<pb::AuthRoleRevokePermissionResponse> {
        let (credentials, request) = self.open(request);
        let header = self.change_auth(&credentials, Change::RevokePermission(request)).await?;
        Ok(Response::new(pb::AuthRoleRevokePermissionResponse { header }))
    }
}

impl Api {
    async fn change_auth(
        &self,
        credentials: &Credentials,
        change: Change,
    ) -> Result<Option<ResponseHeader>, Status> {
        Ok(self.header(self.write(credentials, ops::auth(change)).await?.revision))
    }

    /// Spends no time on a caller whose command would be refused.
    async fn hash_password(
        &self,
        credentials: &Credentials,
        password: String,
    ) -> Result<Bytes, Status> {
        self.view_for(credentials, ReadConsistency::Linearizable, |may| may.administer()).await?;
        self.logins.passwords.hash(password).await
    }
}
