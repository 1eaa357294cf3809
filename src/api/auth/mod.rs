//! Who a caller is, and the Auth service. What a caller may do is decided in [`crate::store`].

mod authorizer;
mod jwt;
mod login;
mod passwords;
mod provider;
mod simple;

pub use self::authorizer::Credentials;
use self::jwt::Jwt;
use self::passwords::Passwords;
pub use self::provider::SetupError;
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
