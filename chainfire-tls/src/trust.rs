//! Decides which certificates one end of a connection accepts from the other.

use std::collections::HashSet;

use rustls::pki_types::{CertificateDer, UnixTime};

use crate::x509::{Authorities, Certificate, Reason, Refusal, Role, Serial};

/// The rules for accepting a certificate. The default accepts any certificate that the system's
/// authorities have signed.
#[derive(Default)]
pub struct Trust {
    /// The trusted authorities, or `None` for those of the system.
    pub authorities: Option<Authorities>,
    pub revoked: HashSet<Serial>,
    /// The common names that a leaf may have. An empty list allows any.
    pub allowed_common_names: Vec<String>,
    /// The hosts of which a leaf must be valid for at least one. An empty list allows any.
    pub allowed_hostnames: Vec<String>,
}

impl Trust {
    /// Verifies a leaf with the certificates that were presented after it, and returns the parsed
    /// leaf.
    pub fn verify<'a>(
        &self,
        leaf: &'a CertificateDer,
        intermediates: &[CertificateDer],
        role: Role,
        now: UnixTime,
    ) -> Result<Certificate<'a>, Refusal> {
        let leaf = Certificate::parse(leaf)?;
        let intermediates: Vec<_> =
            intermediates.iter().map(|der| Certificate::parse(der)).collect::<Result<_, _>>()?;
        let authorities = self.authorities.as_ref().unwrap_or_else(|| Authorities::of_system());
        authorities.verify(&leaf, &intermediates, role, now)?;

        let mut presented = std::iter::once(&leaf).chain(&intermediates);
        if let Some(revoked) =
            presented.find(|certificate| self.revoked.contains(certificate.serial()))
        {
            return Err(revoked.refuse(Reason::Revoked));
        }
        let (names, hosts) = (&self.allowed_common_names, &self.allowed_hostnames);
        if !names.is_empty() && !names.iter().any(|name| leaf.common_name() == Some(name)) {
            return Err(leaf.refuse(Reason::NotAllowed("common names")));
        }
        if !hosts.is_empty() && !hosts.iter().any(|host| leaf.is_valid_for(host)) {
            return Err(leaf.refuse(Reason::NotAllowed("hostnames")));
        }
        Ok(leaf)
    }
}
