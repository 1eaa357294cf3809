//! Checks a member's own peer certificates as another member would.
//!
//! The other members' flags are unknown, so this member's flags are used in their place. A member's
//! list of allowed names often leaves out its own name, so a certificate that fails only for that
//! reason causes a warning rather than an error.

use std::sync::Arc;

use chainfire_tls::{Identity, Reason, Role, Trust};
use rustls::pki_types::UnixTime;
use tracing::warn;

use super::Error;
use super::address::certificate_host;
use super::configs::Configs;
use super::settings::{IdentityFiles, Settings};
use crate::config::Url;

/// Checks the certificate that this member presents as a server, and the one that it presents as a
/// client.
pub fn check_both(
    settings: &Settings,
    configs: &Configs,
    advertised_urls: &[Url],
) -> Result<(), Error> {
    // The other members try each URL, so they can connect through any URL without TLS.
    if !advertised_urls.iter().all(Url::is_tls) {
        return Ok(());
    }
    let hosts = match &settings.server_name {
        Some(name) => vec![name.clone()],
        None => advertised_urls.iter().map(certificate_host).collect(),
    };
    let (server, client) = (&configs.server, &configs.client);
    check(&settings.identity, &server.identity, &client.trust, Role::Server, &hosts)?;
    let files =
        if settings.dial_identity.is_some() { &settings.dial_identity } else { &settings.identity };
    check(files, &client.identity, &server.trust, Role::Client, &[])
}

/// Verifies one certificate against `trust`. If `hosts` is not empty, the certificate must also be
/// valid for one of them.
fn check(
    files: &Option<IdentityFiles>,
    identity: &Option<Identity>,
    trust: &Option<Arc<Trust>>,
    role: Role,
    hosts: &[String],
) -> Result<(), Error> {
    let (Some(files), Some(identity), Some(trust)) = (files, identity, trust) else {
        return Ok(());
    };
    let refused = |refusal| Error::Refused { path: files.cert.clone(), refusal: Box::new(refusal) };
    let leaf = chainfire_tls::Certificate::parse(identity.leaf()).map_err(refused)?;
    if let Some(host) = hosts.first().filter(|_| !hosts.iter().any(|host| leaf.is_valid_for(host)))
    {
        return Err(refused(leaf.wrong_host(host)));
    }
    match trust.verify(identity.leaf(), identity.intermediates(), role, UnixTime::now()) {
        Ok(_) => Ok(()),
        Err(refusal) if refusal.reason.is_unknown_authority() => {
            Err(Error::NotInOwnBundle { path: files.cert.clone(), refusal: Box::new(refusal) })
        }
        Err(refusal) if matches!(refusal.reason, Reason::NotAllowed(_)) => {
            warn!(
                path = %files.cert.display(),
                error = %refusal,
                "a member with the same peer TLS flags as this one would refuse its certificate"
            );
            Ok(())
        }
        Err(refusal) => Err(refused(refusal)),
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use rcgen::{
        BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose,
        IsCa, KeyPair,
    };

    use crate::config::Config;
    use crate::net::{Side, Tls};

    type Edit = fn(&mut CertificateParams);
    type Authority = CertifiedIssuer<'static, KeyPair>;

    const EXPIRED: Edit = |params| params.not_after = rcgen::date_time_ymd(2001, 1, 1);
    const SERVERS_ONLY: Edit =
        |params| params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];

    fn authority(edit: Edit) -> Authority {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, "ca");
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        edit(&mut params);
        CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
    }

    /// Returns the error for a certificate for 127.0.0.1 from `issuer`, or an empty string if it
    /// passes.
    fn error_text(issuer: &Authority, trusted: &Authority, edit: Edit, url: &str) -> String {
        let mut params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        params.distinguished_name.push(DnType::CommonName, "m1");
        edit(&mut params);
        let (key, folder) = (KeyPair::generate().unwrap(), tempfile::tempdir().unwrap());
        let file = |name, content: String| {
            fs::write(folder.path().join(name), content).unwrap();
            Some(folder.path().join(name))
        };
        let mut config = Config::default();
        config.peer_tls.cert_file = file("peer.crt", params.signed_by(&key, issuer).unwrap().pem());
        config.peer_tls.key_file = file("peer.key", key.serialize_pem());
        config.peer_tls.trusted_ca_file = file("ca.crt", trusted.pem());
        let outcome =
            Tls::new(&config, Side::Peer).unwrap().check_own_certificates(&[url.parse().unwrap()]);
        outcome.err().map(|error| error.to_string()).unwrap_or_default()
    }

    #[test]
    fn a_certificate_that_a_member_with_these_flags_would_refuse_is_an_error() {
        let (ca, expired) = (authority(|_| {}), authority(EXPIRED));
        let url = "https://127.0.0.1:2380";
        for (error_text, words) in [
            (error_text(&ca, &ca, EXPIRED, url), ["has expired", "CN=m1"]),
            (error_text(&ca, &ca, SERVERS_ONLY, url), ["does not allow clientAuth", "CN=m1"]),
            (error_text(&ca, &expired, |_| {}, url), ["--peer-trusted-ca-file", "CN=m1"]),
            (error_text(&expired, &expired, |_| {}, url), ["has expired", "CN=ca"]),
            (error_text(&ca, &ca, |_| {}, "https://m1.test:2380"), ["not m1.test", "CN=m1"]),
        ] {
            assert!(
                error_text.contains("peer.crt")
                    && words.iter().all(|word| error_text.contains(word)),
                "{error_text}"
            );
        }
    }

    #[test]
    fn what_can_work_with_other_members_passes() {
        let ca = authority(|_| {});
        let url = "https://127.0.0.1:2380";
        assert_eq!(error_text(&ca, &ca, |_| {}, url), "");
        assert_eq!(error_text(&ca, &ca, EXPIRED, "http://127.0.0.1:2380"), "");

        let mut config = Config::default();
        config.peer_tls.auto_tls = true;
        let tls = Tls::new(&config, Side::Peer).unwrap();
        tls.check_own_certificates(&["https://m1.test:2380".parse().unwrap()]).unwrap();
    }
}
