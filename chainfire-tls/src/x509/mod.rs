//! Verifies certificates and their chains by the rules of Go's `crypto/x509`.
//!
//! x509-parser decodes dates and keys, and AWS-LC checks signatures. The rules are written here,
//! because every other verifier both accepts chains that Go refuses and refuses chains that Go
//! accepts. `docs/reference/tls.md` has the comparison. Of the well-formed chains that Go accepts,
//! this module refuses only those with a key that `Certificate::check_key` refuses, and those that
//! exceed the limit in `name_constraints`.

mod certificate;
mod chain;
mod der;
mod extensions;
mod layout;
mod name_constraints;
mod names;
mod policies;
mod policy_check;
mod refusal;
mod signature;

pub use self::certificate::{Certificate, Role, Serial};
pub use self::chain::Authorities;
pub use self::refusal::{Reason, Refusal};
pub use self::signature::{SCHEMES, algorithms};
