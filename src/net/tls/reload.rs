//! Reloads the TLS files of one side when they change, on a dedicated thread.
//!
//! The thread polls, because polling detects every way of replacing a file: writing in place,
//! renaming, or changing a symbolic link in its path, as Kubernetes does.

use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{fs, io, thread};

use parking_lot::RwLock;
use tracing::{info, warn};

use super::configs::Configs;
use super::settings::Settings;

const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// The inode, the size and the change time of each TLS file that exists.
#[derive(Clone, PartialEq)]
pub struct FileVersions(Vec<Option<(u64, u64, i64, i64)>>);

impl FileVersions {
    pub fn of(settings: &Settings) -> Self {
        let version =
            |file: fs::Metadata| (file.ino(), file.len(), file.ctime(), file.ctime_nsec());
        Self(settings.files().map(|path| fs::metadata(path).ok().map(version)).collect())
    }
}

/// Starts the thread that reloads the files. `loaded` describes the files that `current` was
/// read from. The thread ends when `current` is dropped.
pub fn watch(
    settings: &Arc<Settings>,
    current: &Arc<RwLock<Configs>>,
    loaded: FileVersions,
) -> io::Result<()> {
    if settings.files().next().is_some() {
        let (settings, current) = (settings.clone(), Arc::downgrade(current));
        thread::Builder::new()
            .name("tls-reload".into())
            .spawn(move || poll_files(&settings, &current, loaded))?;
    }
    Ok(())
}

fn poll_files(settings: &Settings, current: &Weak<RwLock<Configs>>, mut loaded: FileVersions) {
    let mut previous = loaded.clone();
    let mut reported = None;
    loop {
        thread::sleep(POLL_INTERVAL);
        let Some(current) = current.upgrade() else { return };
        let versions = FileVersions::of(settings);
        // Files that are still changing may hold half of a bundle, or only one half of a key pair.
        // So they are loaded only once two polls agree.
        if versions != previous || versions == loaded {
            previous = versions;
            continue;
        }
        let side = settings.side.name();
        // A failed load is retried at each poll, because its cause may lie outside the files.
        match Configs::load(settings, None).map_err(|error| error.to_string()) {
            _ if FileVersions::of(settings) != versions => {}
            Ok(configs) => {
                *current.write() = configs;
                (loaded, reported) = (versions, None);
                info!(side, "loaded changed TLS files");
            }
            Err(error) if reported.as_ref() == Some(&error) => {}
            Err(error) => {
                warn!(side, error, "cannot load changed TLS files; keeping the last good set");
                reported = Some(error);
            }
        }
    }
}
