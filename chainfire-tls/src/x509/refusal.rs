//! Why a certificate is refused. Each text starts with Go's words, where Go has any, because
//! operators of etcd search their logs for those.

use rustls::CertificateError;
use x509_parser::certificate::X509Certificate;
use x509_parser::time::ASN1Time;

/// The limit on the length of a quoted name, since an unauthenticated client chooses it.
const MAX_QUOTED_CHARS: usize = 256;

/// A reason, and the certificate of the chain that it applies to.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{reason} ({certificate})")]
pub struct Refusal {
    pub reason: Reason,
    certificate: String,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Reason {
    #[error("x509: malformed certificate: {0}")]
    Malformed(String),
    #[error("x509: certificate has expired or is not yet valid: it is valid from {0} to {1}")]
    OutOfDate(ASN1Time, ASN1Time),
    #[error("x509: unhandled critical extension {0}")]
    CriticalExtension(String),
    #[error("x509: certificate specifies an incompatible key usage: it does not allow {0}")]
    Usage(&'static str),
    #[error("x509: unsupported key: it must be {}", crate::identity::SUPPORTED_KEYS)]
    Key,
    #[error("x509: cannot verify signature: the algorithm {0} is insecure or unsupported")]
    Algorithm(String),
    #[error("x509: certificate signed by unknown authority {}", quote(.0))]
    UnknownAuthority(String),
    #[error(
        "x509: certificate signed by unknown authority: another key than that of {} signed it",
        quote(.0)
    )]
    Signature(String),
    #[error("x509: certificate is not authorized to sign other certificates: {0}")]
    NotAnAuthority(&'static str),
    #[error("x509: too many intermediates for path length constraint: it allows {0}")]
    PathLength(u32),
    #[error(
        "x509: a root or intermediate certificate is not authorized to sign for this name: {0}"
    )]
    NameConstraint(String),
    #[error("x509: invalid policies: {0}")]
    Policy(&'static str),
    #[error("x509: signature check attempts limit reached while verifying certificate chain")]
    TooManyCandidates,
    #[error("x509: certificate is revoked")]
    Revoked,
    #[error("x509: {}", wrong_host(.valid, .host))]
    WrongHost { valid: Vec<String>, host: String },
    #[error("client certificate authentication failed: it has none of the allowed {0}")]
    NotAllowed(&'static str),
    #[error("tls: invalid signature: the other end does not hold the certificate's key")]
    Proof,
}

impl Reason {
    /// Whether no known certificate has signed the refused one. Another bundle might hold its
    /// signer.
    pub fn is_unknown_authority(&self) -> bool {
        matches!(self, Self::UnknownAuthority(_) | Self::Signature(_))
    }
}

impl Refusal {
    pub(super) fn new(certificate: &X509Certificate, reason: Reason) -> Self {
        let subject = quote(&certificate.subject().to_string());
        let serial = format!("{:X}", certificate.serial);
        Self { reason, certificate: format!("certificate {subject}, serial {serial:.64}") }
    }

    pub(crate) fn undecodable() -> Self {
        let reason = Reason::Malformed("it is not X.509 in DER".to_owned());
        Self { reason, certificate: "a certificate of the chain".to_owned() }
    }
}

/// Chooses the alert that rustls sends, which is all that the other end learns of the refusal.
impl From<&Refusal> for rustls::Error {
    fn from(refusal: &Refusal) -> Self {
        Self::InvalidCertificate(match &refusal.reason {
            reason if reason.is_unknown_authority() => CertificateError::UnknownIssuer,
            Reason::OutOfDate(..) => CertificateError::Expired,
            Reason::Revoked => CertificateError::Revoked,
            Reason::Proof => CertificateError::BadSignature,
            // This sends the alert `bad_certificate`, which Go uses for every other reason.
            _ => CertificateError::BadEncoding,
        })
    }
}

pub(super) fn quote(text: &str) -> String {
    format!("{:?}", shorten(text))
}

fn shorten(text: &str) -> String {
    match text.char_indices().nth(MAX_QUOTED_CHARS) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

fn wrong_host(valid: &[String], host: &str) -> String {
    let host = host.escape_debug();
    if valid.is_empty() {
        return format!("certificate names no host, so it is not valid for {host}");
    }
    format!("certificate is valid for {}, not {host}", shorten(&valid.join(", ")).escape_debug())
}
