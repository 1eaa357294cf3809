//! The kinds of key and signature that are accepted. They are Go's, except for P-224 and for RSA
//! keys under 2048 bits.

use std::sync::LazyLock;

use rustls::SignatureScheme::{self, *};
use rustls::crypto::{WebPkiSupportedAlgorithms, aws_lc_rs};
use x509_parser::asn1_rs::Tag;
use x509_parser::num_bigint::BigUint;
use x509_parser::public_key::PublicKey;
use x509_parser::signature_algorithm::RsaSsaPssParams;
use x509_parser::x509::{AlgorithmIdentifier, SubjectPublicKeyInfo};

use super::der::{self, SEQUENCE};

/// The accepted schemes, in order of preference. ML-DSA is left out, because Go refuses it.
pub const SCHEMES: [SignatureScheme; 10] = [
    ECDSA_NISTP384_SHA384,
    ECDSA_NISTP256_SHA256,
    ECDSA_NISTP521_SHA512,
    ED25519,
    RSA_PSS_SHA512,
    RSA_PSS_SHA384,
    RSA_PSS_SHA256,
    RSA_PKCS1_SHA512,
    RSA_PKCS1_SHA384,
    RSA_PKCS1_SHA256,
];

pub fn algorithms() -> &'static WebPkiSupportedAlgorithms {
    static ALGORITHMS: LazyLock<WebPkiSupportedAlgorithms> =
        LazyLock::new(|| aws_lc_rs::default_provider().signature_verification_algorithms);
    &ALGORITHMS
}

/// Whether `key` made `signature`. As in TLS 1.2, an ECDSA scheme fixes the hash and not the curve.
pub fn verify(
    key: &SubjectPublicKeyInfo,
    scheme: SignatureScheme,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let key_type = der::first(SEQUENCE, key.raw).and_then(|fields| der::first(SEQUENCE, fields));
    let of_scheme = algorithms().mapping.iter().filter(|(other, _)| *other == scheme);
    of_scheme.flat_map(|(_, algorithms)| *algorithms).any(|algorithm| {
        key_type == Some(&algorithm.public_key_alg_id())
            && algorithm.verify_signature(&key.subject_public_key.data, message, signature).is_ok()
    })
}

/// The scheme of a certificate's signature. The error is the algorithm's name or identifier.
pub fn scheme(algorithm: &AlgorithmIdentifier) -> Result<SignatureScheme, String> {
    let id = algorithm.algorithm.to_id_string();
    Ok(match id.as_str() {
        "1.2.840.10045.4.3.2" => ECDSA_NISTP256_SHA256,
        "1.2.840.10045.4.3.3" => ECDSA_NISTP384_SHA384,
        "1.2.840.10045.4.3.4" => ECDSA_NISTP521_SHA512,
        "1.3.101.112" if algorithm.parameters.is_none() => ED25519,
        "1.2.840.113549.1.1.11" => RSA_PKCS1_SHA256,
        "1.2.840.113549.1.1.12" => RSA_PKCS1_SHA384,
        "1.2.840.113549.1.1.13" => RSA_PKCS1_SHA512,
        "1.2.840.113549.1.1.10" => pss_scheme(algorithm).ok_or("RSA-PSS with these parameters")?,
        "1.2.840.113549.1.1.4" => return Err("MD5-RSA".to_owned()),
        "1.2.840.113549.1.1.5" => return Err("SHA1-RSA".to_owned()),
        "1.2.840.10045.4.1" => return Err("ECDSA-SHA1".to_owned()),
        _ => return Err(format!("{id:.64}")),
    })
}

/// Returns the scheme of an RSA-PSS signature. Go accepts PSS only with one hash throughout, and a
/// salt as long as that hash.
fn pss_scheme(algorithm: &AlgorithmIdentifier) -> Option<SignatureScheme> {
    const MGF1: &str = "1.2.840.113549.1.1.8";

    let parameters = RsaSsaPssParams::try_from(algorithm.parameters.as_ref()?).ok()?;
    let (hash, mask) = (parameters.hash_algorithm_oid(), parameters.mask_gen_algorithm().ok()?);
    if mask.mgf.to_id_string() != MGF1 || mask.hash != *hash || parameters.trailer_field() != 1 {
        return None;
    }
    match (hash.to_id_string().as_str(), parameters.salt_length()) {
        ("2.16.840.1.101.3.4.2.1", 32) => Some(RSA_PSS_SHA256),
        ("2.16.840.1.101.3.4.2.2", 48) => Some(RSA_PSS_SHA384),
        ("2.16.840.1.101.3.4.2.3", 64) => Some(RSA_PSS_SHA512),
        _ => None,
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum KeySupport {
    Supported,
    /// A certificate with this key may be presented, but cannot be part of the verified chain.
    Unsupported,
    /// Go refuses the handshake if a certificate with this key is presented at all.
    Invalid,
}

pub fn key_support(key: &SubjectPublicKeyInfo) -> KeySupport {
    const RSA: &str = "1.2.840.113549.1.1.1";
    const ECDSA: &str = "1.2.840.10045.2.1";
    const ED25519: &str = "1.3.101.112";
    const P224: &str = "1.3.132.0.33";
    const P256_P384_P521: [&str; 3] = ["1.2.840.10045.3.1.7", "1.3.132.0.34", "1.3.132.0.35"];
    const UNCOMPRESSED: u8 = 4;

    let (parameters, bytes) = (key.algorithm.parameters.as_ref(), &key.subject_public_key.data);
    match (key.algorithm.algorithm.to_id_string().as_str(), key.parsed()) {
        (RSA, Ok(PublicKey::RSA(rsa)))
            if parameters.is_some_and(|parameters| parameters.tag() == Tag::Null) =>
        {
            let has_small_exponent = rsa.try_exponent().is_ok_and(|exponent| exponent < 1 << 31);
            match BigUint::from_bytes_be(rsa.modulus).bits() {
                2048..=8192 if has_small_exponent => KeySupport::Supported,
                ..=8192 => KeySupport::Unsupported,
                _ => KeySupport::Invalid,
            }
        }
        (ECDSA, _) if bytes.first() == Some(&UNCOMPRESSED) => {
            match parameters
                .and_then(|parameters| parameters.as_oid().ok())
                .map(|oid| oid.to_id_string())
                .as_deref()
            {
                Some(curve) if P256_P384_P521.contains(&curve) => KeySupport::Supported,
                Some(P224) => KeySupport::Unsupported,
                _ => KeySupport::Invalid,
            }
        }
        (ED25519, _) if parameters.is_none() && bytes.len() == 32 => KeySupport::Supported,
        (RSA | ECDSA | ED25519, _) => KeySupport::Invalid,
        _ => KeySupport::Unsupported,
    }
}
