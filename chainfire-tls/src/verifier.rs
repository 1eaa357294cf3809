//! Verifies the other end of one handshake: its chain, its names, and its proof of holding the key.
//!
//! rustls reports only the kind of a failure, so the verifier keeps the full refusal, and
//! [`Verifier::explain`] returns it once the handshake has failed.

use std::sync::{Arc, OnceLock};
use std::{fmt, io};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::verify_tls13_signature_with_raw_key;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

use crate::x509::{self, Authorities, Certificate, Reason, Refusal, Role};
use crate::{Trust, failure, hello};

type Proof = Result<HandshakeSignatureValid, Error>;

pub struct Verifier {
    /// The rules to apply, or `None` to accept any certificate.
    trust: Option<Arc<Trust>>,
    remote: Remote,
    refusal: OnceLock<Refusal>,
}

/// The other end of the handshake.
pub enum Remote {
    Client { has_hidden_name: bool },
    Server { host: String },
}

impl Verifier {
    pub fn new(trust: Option<Arc<Trust>>, remote: Remote) -> Arc<Self> {
        Arc::new(Self { trust, remote, refusal: OnceLock::new() })
    }

    /// Replaces the error of this verifier's handshake with one that gives the cause.
    pub fn explain(&self, error: io::Error) -> io::Error {
        match self.refusal.get() {
            Some(refusal) => io::Error::new(error.kind(), refusal.clone()),
            None => failure::reword(error),
        }
    }

    fn refuse(&self, refusal: Refusal) -> Error {
        self.refusal.get_or_init(|| refusal).into()
    }

    fn verify(
        &self,
        leaf: &CertificateDer,
        others: &[CertificateDer],
        now: UnixTime,
    ) -> Result<(), Error> {
        let Some(trust) = &self.trust else { return Ok(()) };
        let outcome = match &self.remote {
            Remote::Client { .. } => trust.verify(leaf, others, Role::Client, now).map(drop),
            Remote::Server { host } => {
                trust.verify(leaf, others, Role::Server, now).and_then(|leaf| {
                    if leaf.is_valid_for(host) { Ok(()) } else { Err(leaf.wrong_host(host)) }
                })
            }
        };
        outcome.map_err(|refusal| self.refuse(refusal))
    }

    // These two methods replace rustls's helpers, which would refuse a version 1 certificate.

    fn tls12_proof(&self, message: &[u8], leaf: &[u8], proof: &DigitallySignedStruct) -> Proof {
        // A client signs the handshake's messages themselves, and not their transcript hash.
        let message = match self.remote {
            Remote::Client { has_hidden_name: true } => hello::restore(message),
            _ => message.into(),
        };
        self.proof(leaf, proof, |leaf| leaf.has_signed(proof.scheme, &message, proof.signature()))
    }

    fn tls13_proof(&self, message: &[u8], leaf: &[u8], proof: &DigitallySignedStruct) -> Proof {
        self.proof(leaf, proof, |leaf| {
            let key = leaf.public_key().into();
            verify_tls13_signature_with_raw_key(message, &key, proof, x509::algorithms()).is_ok()
        })
    }

    fn proof(
        &self,
        leaf: &[u8],
        proof: &DigitallySignedStruct,
        has_signed: impl Fn(&Certificate) -> bool,
    ) -> Proof {
        let leaf = Certificate::parse(leaf).map_err(|refusal| self.refuse(refusal))?;
        leaf.check_key().map_err(|refusal| self.refuse(refusal))?;
        if !x509::SCHEMES.contains(&proof.scheme) || !has_signed(&leaf) {
            return Err(self.refuse(leaf.refuse(Reason::Proof)));
        }
        Ok(HandshakeSignatureValid::assertion())
    }
}

impl ClientCertVerifier for Verifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        let authorities = self.trust.as_ref().and_then(|trust| trust.authorities.as_ref());
        authorities.map_or(&[], Authorities::hints)
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.verify(leaf, intermediates, now).map(|()| ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        proof: &DigitallySignedStruct,
    ) -> Proof {
        self.tls12_proof(message, leaf, proof)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        proof: &DigitallySignedStruct,
    ) -> Proof {
        self.tls13_proof(message, leaf, proof)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        x509::SCHEMES.to_vec()
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        _: &ServerName,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.verify(leaf, intermediates, now).map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        proof: &DigitallySignedStruct,
    ) -> Proof {
        self.tls12_proof(message, leaf, proof)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        proof: &DigitallySignedStruct,
    ) -> Proof {
        self.tls13_proof(message, leaf, proof)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        x509::SCHEMES.to_vec()
    }
}

impl fmt::Debug for Verifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Verifier").finish_non_exhaustive()
    }
}
