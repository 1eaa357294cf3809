//! Whom one end of a connection accepts at the other.

use std::collections::HashSet;

use rustls::pki_types::{CertificateDer, UnixTime};

use crate::x509::{Authorities, Certificate, Reason, Refusal, Role, Serial};

/// The default accepts whomever the system's authorities vouch for.
#[derive(Default)]
pub struct Trust {
    /// `None` stands for the system's.
    pub authorities: Option<Authorities>,
    pub revoked: HashSet<Serial>,
    /// An empty list allows all, here and in `allowed_hostnames`.
    pub allowed_common_names: Vec<String>,
    pub allowed_hostnames: Vec<String>,
}

impl Trust {
    /// Judges a leaf and the certificates that were shown after it, and returns the leaf.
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

        let mut shown = std::iter::once(&leaf).chain(&intermediates);
        if let Some(revoked) = shown.find(|it| self.revoked.contains(it.serial())) {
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
