//! Finds a valid chain from a leaf to a trusted certificate.
//!
//! The search is depth-first and backtracks, so the presented certificates may be in any order, and
//! may include some that are not needed. A root is held to the same limits as an intermediate: its
//! dates, usages, path length and name constraints.

use std::collections::{HashMap, HashSet};
use std::sync::OnceLock;

use rustls::DistinguishedName;
use rustls::pki_types::{CertificateDer, UnixTime};
use x509_parser::x509::X509Version;

use super::certificate::{Certificate, Role};
use super::name_constraints::MAX_COMPARISONS;
use super::policy_check::check_policies;
use super::refusal::{Reason, Refusal, quote};

/// Go's limit on the signature checks for one chain. It bounds the work that an unauthenticated
/// client can cause.
const MAX_SIGNATURE_CHECKS: usize = 100;
/// The most bytes of subjects that a certificate request lists.
const MAX_HINT_BYTES: usize = 32 << 10;

/// A bundle of trusted certificates.
pub struct Authorities {
    by_subject: HashMap<Vec<u8>, Vec<CertificateDer<'static>>>,
    hints: Vec<DistinguishedName>,
}

impl Authorities {
    pub fn new(bundle: Vec<CertificateDer<'static>>) -> Self {
        let (mut by_subject, mut hints) = (HashMap::<_, Vec<_>>::new(), Vec::new());
        for der in bundle {
            let subject = Certificate::decode(&der)
                .map(|certificate| certificate.subject().as_raw().to_vec());
            let Some(subject) = subject else { continue };
            let same_subject = by_subject.entry(subject.clone()).or_default();
            if same_subject.is_empty() {
                hints.push(DistinguishedName::from(subject));
            }
            same_subject.push(der);
        }
        if by_subject.keys().map(Vec::len).sum::<usize>() >= MAX_HINT_BYTES {
            hints.clear();
        }
        Self { by_subject, hints }
    }

    /// Returns the system's authorities. The first call reads them from disk.
    pub fn of_system() -> &'static Self {
        static SYSTEM: OnceLock<Authorities> = OnceLock::new();
        SYSTEM.get_or_init(|| Self::new(rustls_native_certs::load_native_certs().certs))
    }

    /// The authorities' names, by which a client chooses among its certificates. The list is empty
    /// if the names would not fit in a handshake message.
    pub(crate) fn hints(&self) -> &[DistinguishedName] {
        &self.hints
    }

    pub(crate) fn verify(
        &self,
        leaf: &Certificate,
        intermediates: &[Certificate],
        role: Role,
        now: UnixTime,
    ) -> Result<(), Refusal> {
        leaf.check_key()?;
        leaf.check_use(role, now)?;
        if self.named(leaf.subject()).iter().any(|der| **der == *leaf.x509.as_raw()) {
            return Ok(());
        }
        let mut search =
            Search { roots: self, intermediates, role, now, signature_checks: 0, refusal: None };
        if search.completes(&[leaf]) {
            return Ok(());
        }
        Err(search.refusal.unwrap_or_else(|| unknown_authority(leaf)))
    }

    fn named(&self, subject: &[u8]) -> &[CertificateDer<'static>] {
        self.by_subject.get(subject).map_or(&[], Vec::as_slice)
    }
}

/// The state of the search for one leaf's chain.
struct Search<'a> {
    roots: &'a Authorities,
    intermediates: &'a [Certificate<'a>],
    role: Role,
    now: UnixTime,
    signature_checks: usize,
    /// The most specific reason for which a candidate has failed.
    refusal: Option<Refusal>,
}

impl Search<'_> {
    /// Whether `chain`, which starts at the leaf, can be continued to a root.
    fn completes(&mut self, chain: &[&Certificate]) -> bool {
        let child = chain[chain.len() - 1];
        let (bundle, intermediates) = (self.roots, self.intermediates);
        let roots = bundle.named(child.issuer()).iter().map(|der| Certificate::parse(der));
        let roots: Vec<_> = roots.filter_map(|root| self.record_refusal(root)).collect();

        let candidates = (issuers(child, &roots).map(|root| (root, true)))
            .chain(issuers(child, intermediates).map(|intermediate| (intermediate, false)));
        for (issuer, is_root) in candidates {
            self.signature_checks += 1;
            if self.signature_checks > MAX_SIGNATURE_CHECKS {
                self.refusal = Some(chain[0].refuse(Reason::TooManyCandidates));
                return false;
            }
            if chain.iter().any(|below| is_same_entity(below, issuer))
                || self.record_refusal(self.check_issuer(chain, issuer, is_root)).is_none()
            {
                continue;
            }
            let chain = [chain, &[issuer]].concat();
            let is_complete = match is_root {
                true => self
                    .record_refusal(check_policies(&chain).and_then(|()| check_names(&chain)))
                    .is_some(),
                false => self.completes(&chain),
            };
            if is_complete {
                return true;
            }
        }
        self.refusal.get_or_insert_with(|| unknown_authority(child));
        false
    }

    fn check_issuer(
        &self,
        chain: &[&Certificate],
        issuer: &Certificate,
        is_root: bool,
    ) -> Result<(), Refusal> {
        chain[chain.len() - 1].check_signed_by(issuer)?;
        let constraints = issuer.extensions.basic_constraints;
        // A certificate before version 3 has no extension in which a root could declare itself a
        // CA.
        let is_old_root = is_root && issuer.x509.version() != X509Version::V3;
        if !constraints.map_or(is_old_root, |constraints| constraints.is_ca) {
            return Err(issuer.refuse(Reason::NotAnAuthority("it is not marked CA:TRUE")));
        }
        if issuer.extensions.forbids_signing {
            return Err(issuer.refuse(Reason::NotAnAuthority("its key usage lacks keyCertSign")));
        }
        issuer.check_use(self.role, self.now)?;
        // Unlike RFC 5280, Go counts self-issued intermediates too.
        match constraints.and_then(|constraints| constraints.path_length) {
            Some(limit) if chain.len() - 1 > limit as usize => {
                Err(issuer.refuse(Reason::PathLength(limit)))
            }
            _ => Ok(()),
        }
    }

    /// Records the refusal in `outcome`, if there is one. The first refusal is kept, except that
    /// one from the real issuer replaces one from a certificate that only has the issuer's name.
    fn record_refusal<T>(&mut self, outcome: Result<T, Refusal>) -> Option<T> {
        let keep = |refusal: Refusal| {
            let is_vague = |kept: &Refusal| kept.reason.is_unknown_authority();
            if self.refusal.as_ref().is_none_or(|kept| is_vague(kept) && !is_vague(&refusal)) {
                self.refusal = Some(refusal);
            }
        };
        outcome.map_err(keep).ok()
    }
}

/// Returns the certificates that have the name of `child`'s issuer. Those with a matching key
/// identifier come first.
fn issuers<'a, 'der>(
    child: &Certificate,
    pool: &'a [Certificate<'der>],
) -> std::vec::IntoIter<&'a Certificate<'der>> {
    let mut seen = HashSet::new();
    let is_issuer = |certificate: &&'a Certificate| {
        certificate.subject() == child.issuer() && seen.insert(certificate.x509.as_raw())
    };
    let mut issuers: Vec<_> = pool.iter().filter(is_issuer).collect();
    let wanted = child.extensions.authority_key_id;
    issuers.sort_by_key(|issuer| {
        let id = issuer.extensions.subject_key_id;
        (id != wanted, id.is_empty() == wanted.is_empty())
    });
    issuers.into_iter()
}

/// Whether two certificates belong to the same authority. The search skips such a repeat, since
/// authorities that have signed each other would otherwise form a loop.
fn is_same_entity(a: &Certificate, b: &Certificate) -> bool {
    a.subject() == b.subject()
        && a.public_key() == b.public_key()
        && a.extensions.raw_alt_names == b.extensions.raw_alt_names
}

/// Checks each certificate's names against the constraints of all the authorities above it.
fn check_names(chain: &[&Certificate]) -> Result<(), Refusal> {
    let mut comparisons = 0;
    for (depth, authority) in chain.iter().enumerate() {
        let constraints = &authority.extensions.name_constraints;
        for certificate in chain[..depth].iter().filter(|_| constraints.count() > 0) {
            let refuse = |problem: String| {
                let authority = quote(&authority.x509.subject().to_string());
                certificate.refuse(Reason::NameConstraint(format!("{authority} {problem}")))
            };
            let names = &certificate.extensions.alt_names;
            comparisons += names.len() * constraints.count();
            if comparisons > MAX_COMPARISONS {
                return Err(refuse("has too many constraints for so many names".to_owned()));
            }
            names.iter().try_for_each(|name| constraints.check(*name)).map_err(refuse)?;
        }
    }
    Ok(())
}

fn unknown_authority(certificate: &Certificate) -> Refusal {
    certificate.refuse(Reason::UnknownAuthority(certificate.x509.issuer().to_string()))
}
