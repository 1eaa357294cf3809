//! The self-signed certificate that `--auto-tls` and `--peer-auto-tls` generate.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use rcgen::{CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, KeyPair};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use time::{Duration, OffsetDateTime};
use tracing::info;

use super::Error;
use super::settings::IdentityFiles;
use crate::config::{Address, Url};

pub struct SelfSigned {
    certificate: rcgen::Certificate,
    key: KeyPair,
}

impl SelfSigned {
    pub fn new<'a>(urls: impl Iterator<Item = &'a Url>, years: u32) -> Result<Self, Error> {
        let mut hosts: Vec<_> = urls
            .map(|url| match url.address() {
                Address::Tcp { host, .. } => host,
                Address::Unix(_) => "localhost".to_owned(),
            })
            .collect();
        hosts.sort();
        hosts.dedup();

        let mut params = CertificateParams::new(hosts)?;
        // The certificate has no common name, because that could be mistaken for a user name.
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::OrganizationName, "Chainfire");
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        params.not_before = OffsetDateTime::from(std::time::SystemTime::now());
        params.not_after = params.not_before.saturating_add(Duration::days(365 * i64::from(years)));
        let key = KeyPair::generate()?;
        Ok(Self { certificate: params.self_signed(&key)?, key })
    }

    pub fn der(&self) -> (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) {
        (
            vec![self.certificate.der().clone()],
            PrivateKeyDer::Pkcs8(self.key.serialize_der().into()),
        )
    }

    /// Writes the key and the certificate. An interruption leaves one file missing, and the next
    /// start then generates both again.
    pub fn save(&self, files: &IdentityFiles) -> Result<(), Error> {
        let contents =
            [(&files.key, self.key.serialize_pem()), (&files.cert, self.certificate.pem())];
        let _ = fs::remove_file(&files.cert);
        for (path, content) in contents {
            write(path, &content)
                .map_err(|e| Error::file(path, format!("cannot be written: {e}")))?;
        }
        info!(path = %files.cert.display(), "made a self-signed certificate");
        Ok(())
    }
}

fn write(path: &Path, content: &str) -> io::Result<()> {
    if let Some(folder) = path.parent() {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    }
    let temporary = path.with_extension("tmp");
    let mut file =
        OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&temporary)?;
    file.write_all(content.as_bytes())?;
    file.sync_all()?;
    fs::rename(temporary, path)
}
