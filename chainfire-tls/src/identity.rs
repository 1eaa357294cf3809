//! The certificate chain and private key that one end of a connection presents.

use std::sync::Arc;

use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use crate::x509::Certificate;

pub const SUPPORTED_KEYS: &str = "RSA of 2048 to 8192 bits, P-256, P-384, P-521 or Ed25519";

/// Why a private key cannot be used. Each text completes a sentence that starts with the key's
/// file.
#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("holds no usable key: {SUPPORTED_KEYS}")]
    Unusable,
    #[error("is not the key of the first certificate")]
    Mismatch,
}

/// A certificate chain, and the private key of its first certificate.
#[derive(Clone)]
pub struct Identity(Arc<CertifiedKey>);

impl Identity {
    /// Checks that the key matches the chain. Unlike rustls's own constructors, this accepts a
    /// certificate of any X.509 version.
    pub fn new(chain: Vec<CertificateDer<'static>>, key: &PrivateKeyDer) -> Result<Self, KeyError> {
        let key = any_supported_type(key).map_err(|_| KeyError::Unusable)?;
        let leaf =
            chain.first().and_then(|der| Certificate::decode(der)).ok_or(KeyError::Mismatch)?;
        if key.public_key().as_deref() != Some(leaf.public_key().raw) {
            return Err(KeyError::Mismatch);
        }
        Ok(Self(Arc::new(CertifiedKey::new(chain, key))))
    }

    pub fn leaf(&self) -> &CertificateDer<'static> {
        &self.0.cert[0]
    }

    pub fn intermediates(&self) -> &[CertificateDer<'static>] {
        &self.0.cert[1..]
    }

    pub(crate) fn resolver(&self) -> Arc<SingleCertAndKey> {
        Arc::new(self.0.clone().into())
    }
}
