//! The state of a client's login.

use chainfire_proto::etcdserverpb::AuthenticateRequest;
use tokio::sync::Mutex;
use tonic::metadata::AsciiMetadataValue;

/// A user's credentials, and the token that they were last exchanged for.
pub struct Login {
    pub request: AuthenticateRequest,
    /// The lock is held during a login, so that a burst of requests logs in only once.
    pub token: Mutex<Token>,
}

#[derive(Clone, PartialEq)]
pub enum Token {
    Missing,
    /// The cluster has auth turned off.
    NotRequired,
    Issued(AsciiMetadataValue),
}

impl Login {
    pub fn new(name: String, password: String) -> Self {
        Self { request: AuthenticateRequest { name, password }, token: Mutex::new(Token::Missing) }
    }
}
