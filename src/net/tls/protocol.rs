//! The TLS versions and cipher suites that are offered.

use std::sync::Arc;

use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::version::{TLS12, TLS13};
use rustls::{SupportedCipherSuite, SupportedProtocolVersion};

use super::Error;
use crate::config::Config;

/// The suites that Go has and rustls lacks. They have no forward secrecy or no authenticated
/// encryption.
const WEAK_SUITES: [&str; 16] = [
    "TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA",
    "TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA256",
    "TLS_ECDHE_ECDSA_WITH_AES_256_CBC_SHA",
    "TLS_ECDHE_ECDSA_WITH_RC4_128_SHA",
    "TLS_ECDHE_RSA_WITH_3DES_EDE_CBC_SHA",
    "TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA",
    "TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA256",
    "TLS_ECDHE_RSA_WITH_AES_256_CBC_SHA",
    "TLS_ECDHE_RSA_WITH_RC4_128_SHA",
    "TLS_RSA_WITH_3DES_EDE_CBC_SHA",
    "TLS_RSA_WITH_AES_128_CBC_SHA",
    "TLS_RSA_WITH_AES_128_CBC_SHA256",
    "TLS_RSA_WITH_AES_128_GCM_SHA256",
    "TLS_RSA_WITH_AES_256_CBC_SHA",
    "TLS_RSA_WITH_AES_256_GCM_SHA384",
    "TLS_RSA_WITH_RC4_128_SHA",
];

pub struct Protocol {
    pub provider: Arc<CryptoProvider>,
    pub versions: Vec<&'static SupportedProtocolVersion>,
    /// The suites that were requested but are not offered.
    pub left_out: Vec<String>,
}

impl Default for Protocol {
    fn default() -> Self {
        let provider = Arc::new(aws_lc_rs::default_provider());
        Self { provider, versions: vec![&TLS13, &TLS12], left_out: vec![] }
    }
}

impl Protocol {
    pub fn new(config: &Config) -> Result<Self, Error> {
        let refuse = |problem: &str| Err(Error::Flags(problem.to_owned()));
        let names = &config.cipher_suites;
        let mut has_tls12 = config.tls_min_version != "TLS1.3";
        let has_tls13 = config.tls_max_version != "TLS1.2";

        let mut provider = aws_lc_rs::default_provider();
        let suites = &mut provider.cipher_suites;
        let mut left_out = names.clone();
        left_out.retain(|name| !suites.iter().any(|suite| is_named(suite, name)));
        if let Some(name) = left_out.iter().find(|name| !WEAK_SUITES.contains(&name.as_str())) {
            return refuse(&format!("--cipher-suites has an unexpected TLS cipher suite {name:?}"));
        }
        if !names.is_empty() {
            // As in Go, the list does not restrict the suites of TLS 1.3.
            suites.retain(|suite| {
                suite.tls13().is_some() || names.iter().any(|name| is_named(suite, name))
            });
            has_tls12 = suites.iter().any(|suite| suite.tls13().is_none());
        }
        if !has_tls12 && !has_tls13 {
            return refuse("--cipher-suites needs an ECDHE suite with GCM or CHACHA20 for TLS1.2");
        }

        let versions = [has_tls13.then_some(&TLS13), has_tls12.then_some(&TLS12)];
        let versions = versions.into_iter().flatten().collect();
        Ok(Self { provider: Arc::new(provider), versions, left_out })
    }
}

fn is_named(suite: &SupportedCipherSuite, name: &str) -> bool {
    let own = suite.suite().as_str().unwrap_or_default().replace("TLS13_", "TLS_");
    // Go also accepts the ChaCha20 suites by their older names, without the hash.
    own == name || name.ends_with("_WITH_CHACHA20_POLY1305") && own == format!("{name}_SHA256")
}
