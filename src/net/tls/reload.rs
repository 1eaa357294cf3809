//! Reloads the TLS files of one side when they change, on a dedicated thread.
//!
//! The thread polls, because polling detects every way of replacing a file: writing in place,
//! renaming, or changing a symbolic link in its path, as Kubernetes does.

use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{fs, io, thread};

use tracing::{info, warn};

use super::Tls;
use super::configs::Configs;
use super::settings::Settings;

const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// The inode, the size and the change time of each TLS file that exists.
#[derive(Clone, PartialEq)]
pub struct Stamps(Vec<Option<(u64, u64, i64, i64)>>);

impl Stamps {
    pub fn of(settings: &Settings) -> Self {
        let stamp = |file: fs::Metadata| (file.ino(), file.len(), file.ctime(), file.ctime_nsec());
        Self(settings.files().map(|path| fs::metadata(path).ok().map(stamp)).collect())
    }
}

/// Starts the thread that reloads the files. It ends when `tls` is dropped.
pub fn watch(tls: &Arc<Tls>) -> io::Result<()> {
    if tls.settings.files().next().is_some() {
        let (loaded, tls) = (tls.first_read.clone(), Arc::downgrade(tls));
        thread::Builder::new().name("tls-reload".into()).spawn(move || follow(&tls, loaded))?;
    }
    Ok(())
}

fn follow(tls: &Weak<Tls>, mut loaded: Stamps) {
    let mut previous = loaded.clone();
    let mut reported = None;
    loop {
        thread::sleep(POLL_INTERVAL);
        let Some(tls) = tls.upgrade() else { return };
        let stamps = Stamps::of(&tls.settings);
        // Files that are still changing may hold half of a bundle, or only one half of a key pair.
        // So they are loaded only once two polls agree.
        if stamps != previous || stamps == loaded {
            previous = stamps;
            continue;
        }
        let side = tls.settings.side.name();
        // A failed load is retried at each poll, because its cause may lie outside the files.
        match Configs::load(&tls.settings, None).map_err(|error| error.to_string()) {
            _ if Stamps::of(&tls.settings) != stamps => {}
            Ok(configs) => {
                *tls.current.write() = configs;
                (loaded, reported) = (stamps, None);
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
