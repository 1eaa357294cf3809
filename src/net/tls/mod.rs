//! TLS as etcd's flags describe it.
//!
//! `settings` checks the flags, and `configs` loads the files that they name. `reload` loads them
//! again when they change, so a handshake never reads a file, and a bad file never replaces a good
//! one. The handshakes themselves and the rules for certificates are in the `chainfire-tls` crate.

mod acceptor;
mod address;
mod configs;
mod context;
mod error;
mod own_certificates;
mod protocol;
mod reload;
mod self_signed;
mod settings;

pub use self::acceptor::{HANDSHAKE_RECORD, TlsAcceptor};
pub use self::address::certificate_host;
pub use self::context::Tls;
pub use self::error::Error;
pub use self::settings::Side;
