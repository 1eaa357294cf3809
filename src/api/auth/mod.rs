//! Who a caller is, and the Auth service. What a caller may do is decided in [`crate::store`].

mod identity;
mod jwt;
mod login;
mod passwords;
mod setup;
mod simple;

pub use self::identity::Credentials;
use self::jwt::Jwt;
use self::passwords::Passwords;
pub use self::setup::SetupError;
use self::simple::SimpleTokens;

/// How this member checks passwords, and what it gives for them.
pub struct Logins {
    pub passwords: Passwords,
    tokens: Tokens,
}

enum Tokens {
    Simple(SimpleTokens),
    Jwt(Box<Jwt>),
    /// Only a certificate can name a caller.
    None,
}
