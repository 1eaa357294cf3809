//! The keys that each user may read and write, merged from all of its roles.
//!
//! A user's roles are merged at its first request after a change to users or roles. Each check is
//! then one binary search, however many roles and permissions the user has.

use std::collections::BTreeMap;
use std::sync::Arc;

use chainfire_proto::authpb::permission::Type;
use chainfire_proto::authpb::{Role, User};
use parking_lot::RwLock;

use super::rows::Rows;
use super::spans::Spans;
use crate::store::key_range::KeyRange;

/// The name of the user that must exist, and of the role that may do anything.
pub const ROOT: &str = "root";

/// A kind of access to keys.
#[derive(Clone, Copy)]
pub enum Right {
    Read,
    Write,
}

/// The merged permissions of each user, by name. All views at one auth revision share one cache.
pub type RightsCache = Arc<RwLock<BTreeMap<String, Arc<Rights>>>>;

/// The permissions of all of one user's roles, merged.
pub struct Rights {
    is_root: bool,
    readable: Spans,
    writable: Spans,
}

impl Rights {
    pub fn merge(user: &User, roles: &Rows<Role>) -> Self {
        let spans = |wanted: Type| {
            let types = [wanted.into(), Type::Readwrite.into()];
            let roles = user.roles.iter().filter_map(|name| roles.get(name.as_bytes()));
            let permissions = roles.flat_map(|role| &role.key_permission);
            Spans::of(permissions.filter(|given| types.contains(&given.perm_type)))
        };
        Self {
            is_root: has_role(user, ROOT),
            readable: spans(Type::Read),
            writable: spans(Type::Write),
        }
    }

    pub fn allow(&self, right: Right, range: KeyRange) -> bool {
        self.is_root
            || match right {
                Right::Read => self.readable.cover(range),
                Right::Write => self.writable.cover(range),
            }
    }
}

pub fn has_role(user: &User, role: &str) -> bool {
    user.roles.iter().any(|held| held == role)
}
