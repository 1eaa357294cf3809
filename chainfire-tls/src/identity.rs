//! What one end of a connection shows to the other.

use std::sync::Arc;

use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use crate::x509::Certificate;

pub const SUPPORTED_KEYS: &str = "RSA of 2048 to 8192 bits, P-256, P-384, P-521 or Ed25519";

/// Each text completes a sentence that starts with the key's file.
#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("holds no usable key: {SUPPORTED_KEYS}")]
    Unusable,
    #[error("is not the key of the first certificate")]
    Mismatch,
}

/// A chain of certificates, and the key of the first.
#[derive(Clone)]
pub struct Identity(Arc<CertifiedKey>);

impl Identity {
    /// Unlike rustls's own constructors, this takes a certificate of any version.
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
