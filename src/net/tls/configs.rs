//! Loads the TLS files of one side into the configurations for accepting and for dialling.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use chainfire_tls::{Authorities, Config, Identity, KeyError, Trust, pem};

use super::Error;
use super::self_signed::SelfSigned;
use super::settings::{IdentityFiles, Settings};

const MAX_FILE_BYTES: u64 = 64 << 20;

pub struct Configs {
    pub server: Arc<Config>,
    pub client: Arc<Config>,
}

impl Configs {
    /// Reads the files that `settings` names. If `unsaved` is given, it replaces the files of
    /// `settings.identity`.
    pub fn load(settings: &Settings, unsaved: Option<&SelfSigned>) -> Result<Self, Error> {
        let own = settings.identity.as_ref().map(|files| identity(files, unsaved)).transpose()?;
        let dialling =
            settings.dial_identity.as_ref().map(|files| identity(files, None)).transpose()?;
        let trust = Arc::new(trust(settings)?);
        let config = |identity, verifies: bool| {
            Arc::new(Config {
                provider: settings.protocol.provider.clone(),
                versions: settings.protocol.versions.clone(),
                identity,
                trust: verifies.then(|| trust.clone()),
            })
        };
        Ok(Self {
            server: config(own.clone(), settings.verifies_clients),
            client: config(dialling.or(own), !settings.trusts_any_server),
        })
    }
}

fn identity(files: &IdentityFiles, unsaved: Option<&SelfSigned>) -> Result<Identity, Error> {
    let (chain, key) = match unsaved {
        Some(unsaved) => unsaved.der(),
        None => (read(&files.cert, pem::chain)?, read(&files.key, pem::private_key)?),
    };
    Identity::new(chain, &key).map_err(|problem| match problem {
        KeyError::Mismatch => Error::file(&files.key, format!("{problem} in {:?}", files.cert)),
        KeyError::Unusable => Error::file(&files.key, problem),
    })
}

fn trust(settings: &Settings) -> Result<Trust, Error> {
    let authorities =
        settings.ca_file.as_deref().map(|path| read(path, pem::authorities)).transpose()?;
    let revoked =
        settings.crl_file.as_deref().map(|path| read(path, pem::revoked_serials)).transpose()?;
    if authorities.is_none() && settings.verifies_clients {
        // The system's authorities are loaded here, so that no handshake waits for the disk.
        Authorities::of_system();
    }
    Ok(Trust {
        authorities,
        revoked: revoked.unwrap_or_default(),
        allowed_common_names: settings.allowed_common_names.clone(),
        allowed_hostnames: settings.allowed_hostnames.clone(),
    })
}

fn read<T>(path: &Path, parse: fn(&[u8]) -> Result<T, pem::Error>) -> Result<T, Error> {
    let unreadable = |error| Error::file(path, format!("cannot be read: {error}"));
    let metadata = fs::metadata(path).map_err(unreadable)?;
    if !metadata.is_file() || metadata.len() > MAX_FILE_BYTES {
        let limit = MAX_FILE_BYTES >> 20;
        return Err(Error::file(path, format!("is not a regular file of at most {limit} MiB")));
    }
    parse(&fs::read(path).map_err(unreadable)?).map_err(|problem| Error::file(path, problem))
}
