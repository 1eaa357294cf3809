//! The users, roles and simple tokens at one applied index.

use std::sync::Arc;

use chainfire_proto::authpb::permission::Type;
use chainfire_proto::authpb::{Permission, Role, User};
use chainfire_proto::internal::{AuthState, TokenRow};
use prost::Message;

use super::rights::{ROOT, Rights, RightsCache};
use super::rows::Rows;
use crate::storage;
use crate::storage::backend::Reader;
use crate::store::error::Refusal;

/// Beyond this many simple tokens, each new one evicts the oldest.
pub const MAX_TOKENS: usize = 1 << 16;

/// The auth state. Only [`AuthWriter`](super::AuthWriter) changes it.
#[derive(Clone)]
pub struct Auth {
    pub(super) enabled: bool,
    /// The auth revision, less the 1 at which it starts.
    pub(super) changes: u64,
    pub(super) users: Rows<User>,
    pub(super) roles: Rows<Role>,
    /// The simple tokens, each under the index of the entry that issued it.
    pub(super) tokens: Rows<TokenRow>,
    /// This cache is replaced whenever the auth revision rises.
    pub(super) rights: RightsCache,
}

impl Auth {
    pub(in crate::store) fn load(reader: &Reader, state: AuthState) -> storage::Result<Self> {
        let auth = Self {
            enabled: state.enabled,
            changes: state.changes,
            users: Rows::load(reader)?,
            roles: Rows::load(reader)?,
            tokens: Rows::load(reader)?,
            rights: RightsCache::default(),
        };
        match auth.state().rows {
            rows if rows == state.rows => Ok(auth),
            rows => Err(reader.damaged(format!("it holds {rows} auth rows of {}", state.rows))),
        }
    }

    pub(in crate::store) fn state(&self) -> AuthState {
        let rows = (self.users.len() + self.roles.len() + self.tokens.len()) as u64;
        AuthState { enabled: self.enabled, changes: self.changes, rows }
    }

    /// Visits all of this state, encoded, in an order that every member shares.
    pub(in crate::store) fn for_each_row(&self, mut visit: impl FnMut(&[u8])) {
        visit(&self.state().encode_to_vec());
        self.users.for_each(|_, user| visit(&user.encode_to_vec()));
        self.roles.for_each(|_, role| visit(&role.encode_to_vec()));
        self.tokens.for_each(|_, token| visit(&token.encode_to_vec()));
    }

    /// Visits each user and its name, in the order of their names.
    pub fn for_each_user(&self, visit: impl FnMut(&[u8], &User)) {
        self.users.for_each(visit);
    }

    /// Visits each role and its name, in the order of their names.
    pub fn for_each_role(&self, visit: impl FnMut(&[u8], &Role)) {
        self.roles.for_each(visit);
    }

    pub fn is_enabled(&self) -> bool {
        self.enabled
    }

    /// Returns the auth revision. It starts at 1, and rises with each change to a user or a role,
    /// and when auth is disabled.
    pub fn revision(&self) -> u64 {
        self.changes + 1
    }

    pub fn user(&self, name: &str) -> Result<&User, Refusal> {
        self.users.get(name.as_bytes()).ok_or(Refusal::UserNotFound)
    }

    pub fn user_names(&self) -> Vec<String> {
        self.users.names()
    }

    /// Returns a role's permissions. The root role has every permission, whatever it was granted.
    pub fn permissions(&self, role: &str) -> Result<Vec<Permission>, Refusal> {
        let granted = &self.role(role)?.key_permission;
        let everything = Permission {
            perm_type: Type::Readwrite.into(),
            range_end: b"\0"[..].into(),
            ..Default::default()
        };
        Ok(if role == ROOT { vec![everything] } else { granted.clone() })
    }

    pub fn role_names(&self) -> Vec<String> {
        self.roles.names()
    }

    /// Returns the simple token that the entry at `index` issued, if it is still valid.
    pub fn token(&self, index: u64) -> Option<&TokenRow> {
        self.tokens.get(&index.to_be_bytes())
    }

    /// Returns the user that an Authenticate request names, with the errors of that request.
    pub fn user_for_login(&self, name: &str) -> Result<&User, Refusal> {
        if !self.enabled {
            return Err(Refusal::AuthNotEnabled);
        }
        self.user(name).or(Err(Refusal::AuthFailed))
    }

    pub(super) fn role(&self, name: &str) -> Result<&Role, Refusal> {
        self.roles.get(name.as_bytes()).ok_or(Refusal::RoleNotFound)
    }

    /// Returns the merged permissions of the user with this name, if there is one.
    pub(super) fn rights(&self, name: &str) -> Option<Arc<Rights>> {
        if let Some(rights) = self.rights.read().get(name) {
            return Some(rights.clone());
        }
        let rights = Arc::new(Rights::merge(self.user(name).ok()?, &self.roles));
        self.rights.write().insert(name.to_owned(), rights.clone());
        Some(rights)
    }
}
