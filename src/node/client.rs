//! Builds a client of the cluster from the credentials in the flags.

use std::path::PathBuf;

use chainfire_client::{Client, ClientBuilder, Error, IntoEndpoints, Result, Tls};

use crate::config::Credentials;

/// Returns a builder for a client of `endpoints`, with TLS and a login if `credentials` has them.
pub fn builder(endpoints: impl IntoEndpoints, credentials: &Credentials) -> Result<ClientBuilder> {
    let read = |path: &PathBuf| {
        std::fs::read(path).map_err(|error| Error::Setup(format!("cannot read {path:?}: {error}")))
    };
    let mut tls = None;
    if let Some(ca) = &credentials.ca {
        tls = Some(Tls::default().authorities(read(ca)?));
    }
    if let (Some(cert), Some(key)) = (&credentials.cert, &credentials.key) {
        tls = Some(tls.unwrap_or_default().identity(read(cert)?, read(key)?));
    }
    let builder = tls.into_iter().fold(Client::builder(endpoints), ClientBuilder::tls);
    Ok(if credentials.user.is_empty() {
        builder
    } else {
        builder.login(&credentials.user, &credentials.password.0)
    })
}
