//! The keys that each user may read and write, merged from all of its roles.
//!
//! A user's roles are merged at its first request after a change to users or roles. Each check is
//! then one binary search, however many roles and permissions the user has.

use std::collections::BTreeMap;
use std::sync::Arc;

use chainfire_proto::authpb::User;
use chainfire_proto::authpb::permission::Type;
use parking_lot::RwLock;

use super::spans::Spans;
use super::{Auth, ROOT, Right, holds};
use crate::store::KeyRange;

/// By the user's name. All views at one auth revision share it.
pub type RightsCache = Arc<RwLock<BTreeMap<String, Arc<Rights>>>>;

pub struct Rights {
    is_root: bool,
    readable: Spans,
    writable: Spans,
}

impl Rights {
    pub fn allow(&self, right: Right, range: KeyRange) -> bool {
        self.is_root
            || match right {
                Right::Read => self.readable.cover(range),
                Right::Write => self.writable.cover(range),
            }
    }
}

impl Auth {
    /// Those of the user with this name, if there is one.
    pub(super) fn rights(&self, name: &str) -> Option<Arc<Rights>> {
        if let Some(rights) = self.rights.read().get(name) {
            return Some(rights.clone());
        }
        let rights = Arc::new(self.merge_roles(self.user(name).ok()?));
        self.rights.write().insert(name.to_owned(), rights.clone());
        Some(rights)
    }

    fn merge_roles(&self, user: &User) -> Rights {
        let spans = |wanted: Type| {
            let types = [wanted.into(), Type::Readwrite.into()];
            let roles = user.roles.iter().filter_map(|name| self.role(name).ok());
            let permissions = roles.flat_map(|role| &role.key_permission);
            Spans::of(permissions.filter(|given| types.contains(&given.perm_type)))
        };
        Rights {
            is_root: holds(user, ROOT),
            readable: spans(Type::Read),
            writable: spans(Type::Write),
        }
    }
}
