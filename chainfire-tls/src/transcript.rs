//! Cipher suites whose transcript hash sees a ClientHello as the client sent it.
//!
//! Both ends derive their keys from a hash of the handshake, so a server name that `hello` has
//! hidden must be restored before it is hashed. Every byte that the client sent is then still
//! authenticated. This relies on rustls hashing a ClientHello in one piece; if it did not, these
//! handshakes would fail. Only connections with a hidden name use these suites.

use std::sync::LazyLock;

use rustls::crypto::hash::{Context, Hash, HashAlgorithm, Output};
use rustls::crypto::{CipherSuiteCommon, CryptoProvider, aws_lc_rs};
use rustls::{SupportedCipherSuite, Tls12CipherSuite, Tls13CipherSuite};

use crate::hello::restore;

/// Returns `provider`, with each of its cipher suites replaced by one that restores hidden names.
pub fn restoring(provider: &CryptoProvider) -> CryptoProvider {
    static SUITES: LazyLock<Vec<SupportedCipherSuite>> =
        LazyLock::new(|| aws_lc_rs::ALL_CIPHER_SUITES.iter().map(restoring_suite).collect());
    let replace =
        |suite: &SupportedCipherSuite| SUITES.iter().find(|other| other.suite() == suite.suite());
    let cipher_suites = provider.cipher_suites.iter().filter_map(replace).copied().collect();
    CryptoProvider { cipher_suites, ..provider.clone() }
}

/// Wraps a suite's hash. rustls needs static references, so this leaks, but it runs only once for
/// each suite.
fn restoring_suite(suite: &SupportedCipherSuite) -> SupportedCipherSuite {
    let common = |common: &CipherSuiteCommon| CipherSuiteCommon {
        hash_provider: Box::leak(Box::new(RestoringHash(common.hash_provider))),
        ..*common
    };
    match *suite {
        SupportedCipherSuite::Tls12(suite) => {
            let suite = Tls12CipherSuite { common: common(&suite.common), ..*suite };
            SupportedCipherSuite::Tls12(Box::leak(Box::new(suite)))
        }
        SupportedCipherSuite::Tls13(suite) => {
            let suite = Tls13CipherSuite { common: common(&suite.common), ..*suite };
            SupportedCipherSuite::Tls13(Box::leak(Box::new(suite)))
        }
    }
}

struct RestoringHash(&'static dyn Hash);

impl Hash for RestoringHash {
    fn start(&self) -> Box<dyn Context> {
        Box::new(RestoringContext(self.0.start()))
    }

    fn hash(&self, data: &[u8]) -> Output {
        self.0.hash(&restore(data))
    }

    fn output_len(&self) -> usize {
        self.0.output_len()
    }

    fn algorithm(&self) -> HashAlgorithm {
        self.0.algorithm()
    }
}

struct RestoringContext(Box<dyn Context>);

impl Context for RestoringContext {
    fn update(&mut self, data: &[u8]) {
        self.0.update(&restore(data));
    }

    fn fork(&self) -> Box<dyn Context> {
        Box::new(Self(self.0.fork()))
    }

    fn fork_finish(&self) -> Output {
        self.0.fork_finish()
    }

    fn finish(self: Box<Self>) -> Output {
        self.0.finish()
    }
}
