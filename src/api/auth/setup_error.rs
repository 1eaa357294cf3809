//! What can be wrong with `--auth-token`.

use std::io;

#[derive(Debug, thiserror::Error)]
#[error("--auth-token: {0}")]
pub struct SetupError(#[from] Problem);

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("{0:?} is not a kind of token; use simple or jwt")]
    Kind(String),
    #[error("{0:?} is not of the form NAME=VALUE")]
    Option(String),
    #[error("{0:?} is given twice")]
    Repeated(String),
    #[error(
        "sign-method={0:?} is not one of EdDSA, ES256, ES384, or HS, PS or RS with 256, 384 or 512"
    )]
    Method(String),
    #[error("ttl={0:?} is not a positive duration, such as 5m")]
    Ttl(String),
    #[error("cannot read {0:?}: {1}")]
    File(String, io::Error),
    #[error("this sign-method needs {0}")]
    MissingKey(&'static str),
    #[error("{0} does not hold a key for this sign-method")]
    Key(&'static str),
    #[error("pub-key and priv-key do not belong together")]
    Mismatch,
}
