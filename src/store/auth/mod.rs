//! Users, roles and simple tokens, and what they let a caller do.
//!
//! Users and roles are stored as etcd stores them: `authpb` messages, by name.

mod access;
mod change;
mod rights;
mod rows;
mod spans;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use chainfire_proto::authpb::permission::Type;
use chainfire_proto::authpb::{Permission, Role, User};
use chainfire_proto::internal::{AuthState, TokenRow};
use prost::Message;

pub use self::access::{Access, Right};
use self::rights::RightsCache;
use self::rows::{Row, Rows};
use super::Refusal;
use crate::storage;
use crate::storage::backend::{Reader, Table};

/// The name of the user that must exist, and of the role that may do anything.
pub const ROOT: &str = "root";

/// Beyond this many simple tokens, each new one ends the oldest.
pub const MAX_TOKENS: usize = 1 << 16;

#[derive(Clone)]
pub struct Auth {
    enabled: bool,
    changes: u64,
    users: Rows<User>,
    roles: Rows<Role>,
    tokens: Rows<TokenRow>,
    /// Replaced whenever the revision rises.
    rights: RightsCache,
}

impl Auth {
    pub(super) fn load(reader: &Reader, state: AuthState) -> storage::Result<Self> {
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

    pub(super) fn state(&self) -> AuthState {
        let rows = (self.users.len() + self.roles.len() + self.tokens.len()) as u64;
        AuthState { enabled: self.enabled, changes: self.changes, rows }
    }

    /// Visits all of this state, encoded, in an order that every member shares.
    pub(super) fn for_each_row(&self, mut visit: impl FnMut(&[u8])) {
        visit(&self.state().encode_to_vec());
        self.users.for_each(|_, user| visit(&user.encode_to_vec()));
        self.roles.for_each(|_, role| visit(&role.encode_to_vec()));
        self.tokens.for_each(|_, token| visit(&token.encode_to_vec()));
    }

    /// The users and the roles, each encoded under its name.
    pub fn etcd_rows(&self) -> [BTreeMap<Vec<u8>, Vec<u8>>; 2] {
        let (mut users, mut roles) = (BTreeMap::new(), BTreeMap::new());
        self.users.for_each(|name, user| drop(users.insert(name.into(), user.encode_to_vec())));
        self.roles.for_each(|name, role| drop(roles.insert(name.into(), role.encode_to_vec())));
        [users, roles]
    }

    pub fn is_enabled(&self) -> bool {
        self.enabled
    }

    /// Starts at 1, and rises with each change to a user or a role, and when auth is disabled.
    pub fn revision(&self) -> u64 {
        self.changes + 1
    }

    pub fn user(&self, name: &str) -> Result<&User, Refusal> {
        self.users.get(name.as_bytes()).ok_or(Refusal::UserNotFound)
    }

    pub fn user_names(&self) -> Vec<String> {
        self.users.names()
    }

    /// Those that the role amounts to, which for root are not those that it was granted.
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

    /// The simple token that the entry at `index` issued, unless it has been withdrawn.
    pub fn token(&self, index: u64) -> Option<&TokenRow> {
        self.tokens.get(&index.to_be_bytes())
    }

    /// The user who is trying to log in.
    pub fn applicant(&self, name: &str) -> Result<&User, Refusal> {
        if !self.enabled {
            return Err(Refusal::AuthNotEnabled);
        }
        self.user(name).or(Err(Refusal::AuthFailed))
    }

    fn role(&self, name: &str) -> Result<&Role, Refusal> {
        self.roles.get(name.as_bytes()).ok_or(Refusal::RoleNotFound)
    }
}

fn holds(user: &User, role: &str) -> bool {
    user.roles.iter().any(|held| held == role)
}

impl Row for User {
    const TABLE: Table = Table::Users;
}

impl Row for Role {
    const TABLE: Table = Table::Roles;
}

impl Row for TokenRow {
    const TABLE: Table = Table::Tokens;
}
