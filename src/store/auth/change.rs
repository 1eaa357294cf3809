//! The commands that change users, roles and tokens.

use bytes::Bytes;
use chainfire_proto::authpb::{Permission, Role, User};
use chainfire_proto::internal::auth_command::Change;
use chainfire_proto::internal::{AddUser, IssueToken, Password};

use super::go_sort;
use super::rights::{ROOT, has_role};
use super::state::{Auth, MAX_TOKENS};
use crate::storage::backend::Batch;
use crate::store::error::Refusal;
use crate::store::key_range::KeyRange;

type Outcome = Result<(), Refusal>;

/// Applies one auth command. Each method makes all of its checks before its first change.
pub struct AuthWriter<'a> {
    auth: &'a mut Auth,
    batch: &'a mut Batch,
}

impl<'a> AuthWriter<'a> {
    pub fn new(auth: &'a mut Auth, batch: &'a mut Batch) -> Self {
        Self { auth, batch }
    }

    /// Like [`Self::apply`], but follows etcd where the two differ. Returns the index by which etcd
    /// names a token that this entry issues.
    pub fn apply_as_etcd(mut self, change: Change, index: u64) -> Result<u64, Refusal> {
        let last_applied = index - 1;
        match change {
            // The proposer checks the auth revision itself, afterwards.
            Change::IssueToken(issue) => {
                let issue = IssueToken { auth_revision: self.auth.revision(), ..issue };
                self.issue_token(issue, last_applied)?;
            }
            Change::GrantPermission(grant) => {
                self.grant_permission(&grant.name, grant.perm, add_permission_as_etcd)?
            }
            change => self.apply(change, index)?,
        }
        Ok(last_applied)
    }

    pub fn revoke_all_tokens(&mut self) {
        self.auth.tokens.remove_where(|_| true, self.batch);
    }

    /// Applies the change in the log entry at `index`.
    pub fn apply(mut self, change: Change, index: u64) -> Outcome {
        match change {
            Change::SetEnabled(true) => self.enable(),
            Change::SetEnabled(false) => self.disable(),
            Change::AddUser(add) => self.add_user(add),
            Change::DeleteUser(name) => self.delete_user(&name),
            Change::SetPassword(password) => self.set_password(password),
            Change::GrantRole(grant) => self.grant_role(&grant.user, grant.role),
            Change::RevokeRole(revoke) => self.revoke_role(&revoke.name, &revoke.role),
            Change::AddRole(name) => self.add_role(name),
            Change::DeleteRole(name) => self.delete_role(&name),
            Change::GrantPermission(grant) => {
                self.grant_permission(&grant.name, grant.perm, add_permission)
            }
            Change::RevokePermission(revoke) => {
                self.revoke_permission(&revoke.role, (&revoke.key, &revoke.range_end))
            }
            Change::IssueToken(issue) => self.issue_token(issue, index),
        }
    }

    fn enable(&mut self) -> Outcome {
        let root = self.auth.user(ROOT).or(Err(Refusal::RootUserMissing))?;
        require(has_role(root, ROOT), Refusal::RootRoleMissing)?;
        self.auth.enabled = true;
        Ok(())
    }

    fn disable(&mut self) -> Outcome {
        if !std::mem::take(&mut self.auth.enabled) {
            return Ok(());
        }
        self.revoke_all_tokens();
        self.raise_revision()
    }

    fn add_user(&mut self, AddUser { name, password_hash, options }: AddUser) -> Outcome {
        require(!name.is_empty(), Refusal::UserEmpty)?;
        require(self.auth.user(&name).is_err(), Refusal::UserExists)?;
        let options = Some(options.unwrap_or_default());
        self.save_user(User { name: name.into(), password: password_hash, roles: vec![], options })
    }

    fn delete_user(&mut self, name: &str) -> Outcome {
        self.protect_root(name == ROOT)?;
        self.auth.user(name)?;
        self.auth.users.remove(name.as_bytes(), self.batch);
        self.invalidate_tokens(name);
        self.raise_revision()
    }

    fn set_password(&mut self, password: Password) -> Outcome {
        let Password { user: name, hash, is_malformed } = password;
        let mut user = self.auth.user(&name)?.clone();
        if !user.options.unwrap_or_default().no_password {
            require(!is_malformed, Refusal::InvalidAuthChange)?;
            user.password = hash;
        }
        self.invalidate_tokens(&name);
        self.save_user(user)
    }

    fn grant_role(&mut self, name: &str, role: String) -> Outcome {
        let mut user = self.auth.user(name)?.clone();
        // The root role is built in, so it can be granted without having been added.
        if role != ROOT {
            self.auth.role(&role)?;
        }
        let Err(slot) = user.roles.binary_search(&role) else { return Ok(()) };
        user.roles.insert(slot, role);
        self.save_user(user)
    }

    fn revoke_role(&mut self, name: &str, role: &str) -> Outcome {
        self.protect_root(name == ROOT && role == ROOT)?;
        let user = without_role(self.auth.user(name)?, role).ok_or(Refusal::RoleNotGranted)?;
        self.save_user(user)
    }

    fn add_role(&mut self, name: String) -> Outcome {
        require(!name.is_empty(), Refusal::RoleEmpty)?;
        require(self.auth.role(&name).is_err(), Refusal::RoleExists)?;
        self.save_role(Role { name: name.into(), key_permission: vec![] })
    }

    fn delete_role(&mut self, name: &str) -> Outcome {
        self.protect_root(name == ROOT)?;
        self.auth.role(name)?;
        self.auth.roles.remove(name.as_bytes(), self.batch);
        self.auth.users.clone().for_each(|key, user| {
            if let Some(user) = without_role(user, name) {
                self.auth.users.put(key, &user, self.batch);
            }
        });
        self.raise_revision()
    }

    fn grant_permission(
        &mut self,
        name: &str,
        permission: Option<Permission>,
        add: fn(&mut Vec<Permission>, Permission),
    ) -> Outcome {
        let new = permission.ok_or(Refusal::PermissionNotGiven)?;
        let is_valid =
            !new.key.is_empty() && KeyRange::new(&new.key, &new.range_end).contains(&new.key);
        require(is_valid, Refusal::InvalidAuthChange)?;
        let mut role = self.auth.role(name)?.clone();
        add(&mut role.key_permission, new);
        self.save_role(role)
    }

    fn revoke_permission(&mut self, name: &str, range: (&Bytes, &Bytes)) -> Outcome {
        let mut role = self.auth.role(name)?.clone();
        let before = role.key_permission.len();
        role.key_permission.retain(|granted| bounds(granted) != range);
        require(role.key_permission.len() < before, Refusal::PermissionNotGranted)?;
        self.save_role(role)
    }

    fn issue_token(&mut self, issue: IssueToken, index: u64) -> Outcome {
        let token = issue.token.unwrap_or_default();
        self.auth.user_for_login(&token.user)?;
        require(issue.auth_revision == self.auth.revision(), Refusal::OldAuthRevision)?;
        if self.auth.tokens.len() >= MAX_TOKENS {
            self.auth.tokens.remove_first(self.batch);
        }
        self.auth.tokens.put(&index.to_be_bytes(), &token, self.batch);
        Ok(())
    }

    fn invalidate_tokens(&mut self, user: &str) {
        self.auth.tokens.remove_where(|token| token.user == user, self.batch);
    }

    /// Refuses, while auth is enabled, a change that would lock root out.
    fn protect_root(&self, affects_root: bool) -> Outcome {
        require(!(self.auth.enabled && affects_root), Refusal::InvalidAuthChange)
    }

    fn save_user(&mut self, user: User) -> Outcome {
        self.auth.users.put(&user.name, &user, self.batch);
        self.raise_revision()
    }

    fn save_role(&mut self, role: Role) -> Outcome {
        self.auth.roles.put(&role.name, &role, self.batch);
        self.raise_revision()
    }

    fn raise_revision(&mut self) -> Outcome {
        self.auth.changes += 1;
        self.auth.rights = Default::default();
        Ok(())
    }
}

/// Returns a copy of `user` without `role`, or `None` if the user does not have that role.
fn without_role(user: &User, role: &str) -> Option<User> {
    has_role(user, role).then(|| {
        let mut user = user.clone();
        user.roles.retain(|held| held != role);
        user
    })
}

fn bounds(permission: &Permission) -> (&Bytes, &Bytes) {
    (&permission.key, &permission.range_end)
}

fn require(condition: bool, otherwise: Refusal) -> Outcome {
    if condition { Ok(()) } else { Err(otherwise) }
}

/// Adds a permission to a role's, or replaces the one for the same range.
fn add_permission(granted: &mut Vec<Permission>, new: Permission) {
    match granted.iter_mut().find(|old| bounds(old) == bounds(&new)) {
        Some(old) => *old = new,
        None => granted.insert(granted.partition_point(|old| old.key <= new.key), new),
    }
}

/// etcd compares a grant only with the first permission that begins at the same key.
fn add_permission_as_etcd(granted: &mut Vec<Permission>, new: Permission) {
    match granted.iter_mut().find(|old| old.key == new.key) {
        Some(old) if old.range_end == new.range_end => *old = new,
        _ => go_sort::push_sorted(granted, new, |permission| &permission.key),
    }
}
