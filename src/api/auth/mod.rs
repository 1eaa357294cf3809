//! Authentication: passwords, tokens, and finding out who has sent a request.
//!
//! A read is checked against the auth state of the same view that it reads. A write carries its
//! caller into the log, and is checked when it is applied. What a user may do is decided by
//! [`crate::store::Access`], and the RPCs of the Auth service are in [`super::etcd`].

mod authorizer;
mod jwt;
mod login;
mod passwords;
mod provider;
mod setup_error;
mod simple;

pub use self::authorizer::Authorizer;
pub use self::login::Login;
pub use self::passwords::Passwords;
pub use self::provider::TokenProvider;
pub use self::setup_error::SetupError;
