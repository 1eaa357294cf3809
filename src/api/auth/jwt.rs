//! JSON Web Tokens with etcd's claims, so that either server accepts the other's.

use std::time::Duration;

use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair,
    KeyPair, RsaKeyPair,
};
use chainfire_proto::internal::Caller;
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, EncodingKey, Header, Validation};
use serde::Deserialize;
use serde_json::json;
use tonic::Status;

use super::setup_error::Problem;

const PUBLIC: &str = "PUBLIC KEY-----";
const PRIVATE: &str = "PRIVATE KEY-----";

pub struct Jwt {
    algorithm: Algorithm,
    /// The private key. A member without one verifies tokens, but cannot issue them.
    signing: Option<EncodingKey>,
    verifying: DecodingKey,
    validation: Validation,
    ttl: Duration,
}

/// The claims of a token. Go reads every JSON number as a float, so other issuers may write floats.
#[derive(Deserialize)]
struct Claims {
    username: String,
    revision: f64,
    exp: Option<f64>,
}

impl Jwt {
    /// Both keys are in PEM, except for the secret of an HMAC. The public key may be inside a
    /// certificate.
    pub fn new(
        algorithm: Algorithm,
        private: Option<&[u8]>,
        public: Option<&[u8]>,
        ttl: Duration,
    ) -> Result<Self, Problem> {
        let pair = private.map(|file| key_pair(algorithm, file).ok_or(Problem::Key("priv-key")));
        let (signing, derived) = pair.transpose()?.unzip();
        let given = match algorithm.family() {
            AlgorithmFamily::Rsa => {
                public.map(|file| read(file, PUBLIC, DecodingKey::from_rsa_pem))
            }
            AlgorithmFamily::Ec => public.map(|file| read(file, PUBLIC, DecodingKey::from_ec_pem)),
            AlgorithmFamily::Ed => public.map(|file| read(file, PUBLIC, DecodingKey::from_ed_pem)),
            _ if private.is_none() => return Err(Problem::MissingKey("priv-key")),
            _ => None,
        };
        let given = given.transpose().or(Err(Problem::Key("pub-key")))?;
        let verifying = given.or(derived).ok_or(Problem::MissingKey("priv-key or pub-key"))?;

        // As in etcd, `exp` and `nbf` are optional and have no leeway, and `aud` is ignored.
        // `verify` checks `exp` itself.
        let mut validation = Validation::new(algorithm);
        validation.required_spec_claims.clear();
        (validation.validate_exp, validation.validate_aud) = (false, false);
        (validation.validate_nbf, validation.leeway) = (true, 0);

        let jwt = Self { algorithm, signing, verifying, validation, ttl };
        if jwt.signing.is_some() {
            let probe = jwt.issue(&Caller::default(), Duration::ZERO);
            jwt.claims(&probe.or(Err(Problem::Key("priv-key")))?).ok_or(Problem::Mismatch)?;
        }
        Ok(jwt)
    }

    pub fn issue(&self, caller: &Caller, now: Duration) -> Result<String, Status> {
        let key = self
            .signing
            .as_ref()
            .ok_or_else(|| Status::unknown("auth: token signing attempted with verify-only key"))?;
        let claims = json!({
            "username": caller.user,
            "revision": caller.auth_revision,
            "exp": now.saturating_add(self.ttl).as_secs(),
        });
        jsonwebtoken::encode(&Header::new(self.algorithm), &claims, key)
            .map_err(|error| Status::internal(format!("chainfire: cannot sign a token: {error}")))
    }

    pub fn verify(&self, token: &str, now: Duration) -> Option<Caller> {
        let Claims { username, revision, exp } = self.claims(token)?;
        exp.is_none_or(|exp| now.as_secs_f64() < exp)
            .then_some(Caller { user: username, auth_revision: revision as u64 })
    }

    fn claims(&self, token: &str) -> Option<Claims> {
        Some(jsonwebtoken::decode(token, &self.verifying, &self.validation).ok()?.claims)
    }
}

/// Reads a private key's file, and derives the public key from it.
fn key_pair(algorithm: Algorithm, file: &[u8]) -> Option<(EncodingKey, DecodingKey)> {
    Some(match algorithm.family() {
        AlgorithmFamily::Rsa => {
            let private = read(file, PRIVATE, EncodingKey::from_rsa_pem).ok()?;
            let pair = RsaKeyPair::from_der(private.as_bytes()).ok()?;
            (private, DecodingKey::from_rsa_der(pair.public_key().as_ref()))
        }
        AlgorithmFamily::Ec => {
            let curve = match algorithm {
                Algorithm::ES256 => &ECDSA_P256_SHA256_FIXED_SIGNING,
                _ => &ECDSA_P384_SHA384_FIXED_SIGNING,
            };
            // OpenSSL writes these as SEC 1, and jsonwebtoken reads only PKCS #8.
            let der = chainfire_tls::pem::private_key(file).ok()?;
            let pair = EcdsaKeyPair::from_private_key_der(curve, der.secret_der()).ok()?;
            let private = EncodingKey::from_ec_der(pair.to_pkcs8v1().ok()?.as_ref());
            (private, DecodingKey::from_ec_der(pair.public_key().as_ref()))
        }
        AlgorithmFamily::Ed => {
            let private = read(file, PRIVATE, EncodingKey::from_ed_pem).ok()?;
            let pair = Ed25519KeyPair::from_pkcs8(private.as_bytes()).ok()?;
            (private, DecodingKey::from_ed_der(pair.public_key().as_ref()))
        }
        _ if file.is_empty() => return None,
        _ => (EncodingKey::from_secret(file).ok()?, DecodingKey::from_secret(file).ok()?),
    })
}

/// Parses a PEM file whatever its label says, because Go tells a key's format by its content while
/// jsonwebtoken trusts the label. A label that ends in `kind` is replaced, first by the label of
/// PKCS #8 and PKIX, and then by the label of PKCS #1.
fn read<T, E>(file: &[u8], kind: &str, parse: fn(&[u8]) -> Result<T, E>) -> Result<T, E> {
    let text = String::from_utf8_lossy(file);
    let with_label = |prefix: &str| {
        let relabel = |line: &str| match line.trim().split_once(' ') {
            Some((edge, label)) if label.ends_with(kind) => format!("{edge} {prefix}{kind}\n"),
            _ => format!("{line}\n"),
        };
        parse(text.lines().map(relabel).collect::<String>().as_bytes())
    };
    with_label("").or_else(|_| with_label("RSA "))
}

#[cfg(test)]
mod tests {
    use super::*;

    const TTL: Duration = Duration::from_secs(10);

    /// A private key, and a certificate for it.
    fn keys(kind: &'static rcgen::SignatureAlgorithm) -> (Vec<u8>, Vec<u8>) {
        let key = rcgen::KeyPair::generate_for(kind).unwrap();
        let certificate = rcgen::CertificateParams::default().self_signed(&key).unwrap();
        (key.serialize_pem().into(), certificate.pem().into())
    }

    #[test]
    fn a_key_is_read_whatever_its_label() {
        for (algorithm, kind) in [
            (Algorithm::RS256, &rcgen::PKCS_RSA_SHA256),
            (Algorithm::ES256, &rcgen::PKCS_ECDSA_P256_SHA256),
            (Algorithm::EdDSA, &rcgen::PKCS_ED25519),
        ] {
            let key = rcgen::KeyPair::generate_for(kind).unwrap();
            let private = key.serialize_pem().replace("PRIVATE KEY", "RSA PRIVATE KEY");
            let public = key.public_key_pem().replace("PUBLIC KEY", "RSA PUBLIC KEY");
            // `new` signs a token with the private key, and verifies it with the public key.
            Jwt::new(algorithm, Some(private.as_bytes()), Some(public.as_bytes()), TTL).unwrap();
        }
    }

    #[test]
    fn a_token_holds_for_its_key_and_its_time() {
        let caller = Caller { user: "ann".into(), auth_revision: 7 };
        for (algorithm, kind) in [
            (Algorithm::PS256, &rcgen::PKCS_RSA_SHA256),
            (Algorithm::ES256, &rcgen::PKCS_ECDSA_P256_SHA256),
            (Algorithm::ES384, &rcgen::PKCS_ECDSA_P384_SHA384),
            (Algorithm::EdDSA, &rcgen::PKCS_ED25519),
        ] {
            let ((private, public), (_, other)) = (keys(kind), keys(kind));
            let jwt = |private, public| Jwt::new(algorithm, private, public, TTL);
            let token = jwt(Some(&private), None).unwrap().issue(&caller, TTL).unwrap();

            let checker = jwt(None, Some(&public)).unwrap();
            assert_eq!(checker.verify(&token, TTL), Some(caller.clone()));
            assert_eq!(checker.verify(&token, 2 * TTL), None);
            assert!(checker.issue(&caller, TTL).is_err());
            assert_eq!(jwt(None, Some(&other)).unwrap().verify(&token, TTL), None);
            assert!(matches!(jwt(Some(&private), Some(&other)), Err(Problem::Mismatch)));
        }
    }
}
