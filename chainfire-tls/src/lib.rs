//! TLS on rustls that accepts the certificates, keys and server names that Go's `crypto/tls` does,
//! so that whatever connects to etcd connects to Chainfire.
//!
//! A certificate that Go refuses is refused here too, and the error names it and says why. The
//! member and the client crate share this crate. It is not a stable interface for other programs.

mod failure;
mod handshake;
mod hello;
mod identity;
pub mod pem;
mod transcript;
mod trust;
mod verifier;
mod x509;

pub use self::handshake::Config;
pub use self::hello::ClientHello;
pub use self::identity::{Identity, KeyError};
pub use self::trust::Trust;
pub use self::x509::{Authorities, Certificate, Reason, Refusal, Role, Serial};
