//! Saving a snapshot that a running member sends, for any release of etcd.
//!
//! The conversion happens here and not in the member, so it works with members of any release.

use std::io::Write;
use std::path::Path;

use super::files::Trailer;
use super::{Export, ExportError, Minor, Source, Status, save, schema, status};
use crate::storage::{Context, Error, PendingFile, Result};

/// A snapshot that is being received. Nothing appears at its path before [`Self::finish`].
pub struct Download(PendingFile);

impl Download {
    pub fn create(path: &Path) -> Result<Self> {
        PendingFile::create(path, ".download").map(Self)
    }

    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.0.file().write_all(bytes).io_context("write", self.0.destination())
    }

    /// Checks what was received, and saves it. If `release` is not the one that the snapshot is
    /// for, this writes a converted copy instead.
    pub fn finish(self, release: Option<Minor>) -> std::result::Result<Status, ExportError> {
        let Self(received) = self;
        let is_whole = |source: &Source| matches!(source.database.trailer(), Ok(Trailer::Matches));
        let source = Source::open(received.path()).ok().filter(is_whole).ok_or_else(|| {
            Error::damaged(received.destination(), "what the member sent fails its SHA-256")
        })?;
        if let Some(release) = release
            && storage_minor(&source, received.destination())? != Some(release)
        {
            return save(&Export::of_snapshot(source, release)?, received.destination());
        }
        let status = status(received.path())?;
        received.persist()?;
        Ok(status)
    }
}

/// Returns the release that a snapshot's storage version names, if it has one. An unknown release
/// is refused, since its snapshots may differ in more than their versions.
fn storage_minor(source: &Source, path: &Path) -> Result<Option<Minor>> {
    let parse = |text: Vec<u8>| {
        String::from_utf8_lossy(&text).parse().map_err(|_| Error::Unrecognised {
            path: path.to_owned(),
            expected: "a snapshot of a release of etcd that Chainfire can convert",
        })
    };
    source.database.get(schema::META, schema::STORAGE_VERSION)?.map(parse).transpose()
}
