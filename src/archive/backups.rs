//! Scheduled backups. A backup that fails is logged and counted, and the member keeps running.
//!
//! A backup holds every write that was acknowledged before it began. A member that cannot confirm
//! that writes no backup, so that its older backups are not rotated out for worse ones.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use std::{fs, io};

use chainfire_proto::etcdserverpb::{AlarmMember, AlarmType};
use tokio::task::spawn_blocking;
use tracing::{info, warn};

use super::bucket::Bucket;
use super::error::Error;
use super::remote_backups::{RemoteBackups, TIME_IN_NAME};
use crate::config::Config;
use crate::etcd::{Export, ExportError};
use crate::halt::Halt;
use crate::server::Server;
use crate::storage::{Context, files};
use crate::store::View;
use crate::{etcd, server};

/// A backup on the same file system as the member's data must leave at least this much free.
const SPARE_BYTES: u64 = 256 << 20;
const RETRY_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("no quorum has confirmed that this member's data is current")]
    NoQuorum,
    #[error("a CORRUPT alarm says that this member's data may be wrong")]
    Corrupt,
    #[error(transparent)]
    Export(#[from] ExportError),
    #[error(transparent)]
    Upload(#[from] Error),
    #[error("the member is stopping")]
    Stopping,
}

/// Saves a backup at each interval, until the member stops. `bucket` is that of `--backup-url`. It
/// returns at once without that or `--backup-dir`.
pub async fn back_up_regularly(
    config: &Arc<Config>,
    bucket: Option<&Bucket>,
    server: &Server,
    halt: &Halt,
) {
    let prefix = format!("{:016x}-", server.member_id.0);
    let destination = match (bucket, config.backup_dir.clone()) {
        (Some(bucket), _) => Destination::Remote(RemoteBackups { bucket, prefix: &prefix }),
        (None, Some(directory)) => Destination::Local(BackupDir {
            directory,
            prefix: prefix.clone(),
            config: config.clone(),
        }),
        (None, None) => return,
    };
    let (interval, metrics) = (config.backup_interval, &server.metrics.backups);
    let succeeded_at = |time: SystemTime| {
        let seconds = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
        metrics.last_success.set(seconds as i64);
    };
    // The schedule continues from the last backup, so a restart neither skips nor hastens one.
    let last = destination.last_time().await.inspect(|&time| succeeded_at(time));
    let mut wait = last
        .map_or(Duration::ZERO, |time| interval.saturating_sub(time.elapsed().unwrap_or_default()));
    loop {
        tokio::time::sleep(wait).await;
        wait = match back_up(server, &destination, config.backup_keep).await {
            Ok(path) => {
                succeeded_at(SystemTime::now());
                info!(path, "saved a backup");
                interval
            }
            Err(Failure::Stopping) => return,
            Err(Failure::Export(ExportError::Source(error))) => return halt.fail(error),
            Err(error) => {
                metrics.failures.inc();
                warn!(%error, "failed to save a backup");
                interval.min(RETRY_INTERVAL)
            }
        };
    }
}

async fn back_up(
    server: &Server,
    destination: &Destination<'_>,
    keep: usize,
) -> Result<String, Failure> {
    let view = server.reads.linearizable_view().await.map_err(|error| match error {
        server::Error::Stopped => Failure::Stopping,
        _ => Failure::NoQuorum,
    })?;
    // An alarm with member id 0 means that no hash had a majority, so any member may be wrong.
    let suspects_this_member = |raised: &AlarmMember| {
        raised.alarm() == AlarmType::Corrupt && [0, server.member_id.0].contains(&raised.member_id)
    };
    if view.alarms.iter().any(suspects_this_member) {
        return Err(Failure::Corrupt);
    }
    let time = jiff::Timestamp::now().strftime(TIME_IN_NAME);
    let name = format!("{:016x}-{time}-{}.db", server.member_id.0, view.revision);
    match destination {
        Destination::Local(directory) => {
            let directory = directory.clone();
            let saving = spawn_blocking(move || directory.add(&name, view));
            Ok(saving.await.or(Err(Failure::Stopping))??.display().to_string())
        }
        Destination::Remote(remote) => {
            let export =
                spawn_blocking(move || Export::of(view)).await.or(Err(Failure::Stopping))??;
            remote.add(&name, export, keep).await?;
            Ok(format!("{}/{name}", remote.bucket.url()))
        }
    }
}

enum Destination<'a> {
    Local(BackupDir),
    Remote(RemoteBackups<'a>),
}

impl Destination<'_> {
    async fn last_time(&self) -> Option<SystemTime> {
        let directory = match self {
            Self::Local(directory) => directory.clone(),
            Self::Remote(remote) => return remote.last_time().await,
        };
        let last = spawn_blocking(move || {
            directory.backups().ok()?.pop()?.metadata().ok()?.modified().ok()
        });
        last.await.ok()?
    }
}

/// One member's backups, in a directory that other members may share.
#[derive(Clone)]
struct BackupDir {
    directory: PathBuf,
    prefix: String,
    config: Arc<Config>,
}

impl BackupDir {
    /// Saves a backup of `view`, and removes the oldest backups beyond the number to keep.
    fn add(&self, name: &str, view: Arc<View>) -> Result<PathBuf, ExportError> {
        let path = self.directory.join(name);
        let remove = |path: &PathBuf| fs::remove_file(path).io_context("remove", path);
        files::create_directory(&self.directory).io_context("create", &self.directory)?;
        self.files(".db.part").io_context("list", &self.directory)?.iter().try_for_each(remove)?;

        let export = Export::of(view)?;
        self.check_free_space(export.bytes()).io_context("write to", &self.directory)?;
        etcd::save(&export, &path)?;
        // The new backup is kept even if a clock that was set back makes its name look old.
        let others = self.backups().io_context("list", &self.directory)?;
        let newest_first = others.iter().rev().filter(|other| **other != path);
        newest_first.skip(self.config.backup_keep - 1).try_for_each(remove)?;
        Ok(path)
    }

    /// Lists this member's backups, oldest first.
    fn backups(&self) -> io::Result<Vec<PathBuf>> {
        self.files(".db")
    }

    fn files(&self, suffix: &str) -> io::Result<Vec<PathBuf>> {
        let names = files::list(&self.directory)?;
        let ours =
            names.iter().filter(|name| name.starts_with(&self.prefix) && name.ends_with(suffix));
        Ok(ours.map(|name| self.directory.join(name)).collect())
    }

    /// Checks that `bytes` fit. Filling the member's own disk, even briefly, could fail a write to
    /// its log.
    fn check_free_space(&self, bytes: u64) -> io::Result<()> {
        let device = |path: &Path| path.metadata().map(|found| found.dev()).ok();
        let mut data =
            [Some(&self.config.data_dir), self.config.wal_dir.as_ref()].into_iter().flatten();
        let is_shared = data.any(|path| device(path) == device(&self.directory));
        let needed = bytes + if is_shared { SPARE_BYTES } else { 0 };
        match files::free_bytes(&self.directory)? {
            free if free < needed => {
                Err(io::Error::other(format!("it has {free} bytes free, and needs {needed}")))
            }
            _ => Ok(()),
        }
    }
}
