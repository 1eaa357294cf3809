//! Connections with TLS. They accept the same certificates and keys as etcd's Go client.

use std::io;
use std::sync::Arc;

use chainfire_tls::{Authorities, Config, Identity, Trust, pem};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tonic::transport::{Channel, Endpoint, Uri};

const HTTPS_PORT: u16 = 443;

/// A client's TLS settings. By default it trusts the system's certificate authorities, and presents
/// no certificate.
#[derive(Clone, Default)]
pub struct Tls {
    authorities: Option<Vec<u8>>,
    chain_and_key: Option<(Vec<u8>, Vec<u8>)>,
}

impl Tls {
    /// Trusts only these certificate authorities, which are in PEM form.
    pub fn authorities(self, pem: impl AsRef<[u8]>) -> Self {
        Self { authorities: Some(pem.as_ref().to_vec()), ..self }
    }

    /// Presents this certificate chain to the members. The chain and its private key are in PEM
    /// form.
    pub fn identity(self, chain: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        Self { chain_and_key: Some((chain.as_ref().to_vec(), key.as_ref().to_vec())), ..self }
    }

    /// Returns a channel to `target` that connects on demand.
    pub(crate) fn channel(&self, target: &Endpoint) -> Result<Channel, String> {
        let config = Arc::new(self.config()?);
        Ok(target.connect_with_connector_lazy(tower::service_fn(move |uri: Uri| {
            let config = config.clone();
            async move {
                let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
                let socket =
                    TcpStream::connect((host, uri.port_u16().unwrap_or(HTTPS_PORT))).await?;
                socket.set_nodelay(true)?;
                io::Result::Ok(TokioIo::new(config.connect(socket, host).await?))
            }
        })))
    }

    fn config(&self) -> Result<Config, String> {
        let authorities = self.authorities.as_deref().map(pem::authorities).transpose();
        let authorities = authorities.map_err(|problem| format!("the CA file {problem}"))?;
        if authorities.is_none() {
            // The system's certificates are read here, so that no handshake waits for the disk.
            Authorities::of_system();
        }
        let identity = self.chain_and_key.as_ref().map(|(chain, key)| identity(chain, key));
        let trust = Trust { authorities, ..Trust::default() };
        Ok(Config::new(identity.transpose()?, Some(Arc::new(trust))))
    }
}

fn identity(chain: &[u8], key: &[u8]) -> Result<Identity, String> {
    let chain = pem::chain(chain).map_err(|problem| format!("the certificate file {problem}"))?;
    let key = pem::private_key(key).map_err(|problem| format!("the key file {problem}"))?;
    Identity::new(chain, &key).map_err(|problem| format!("the key file {problem}"))
}
