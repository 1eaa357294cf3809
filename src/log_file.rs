//! A log file that is rotated when it is full.
//!
//! Old files are named as etcd names them: `etcd.log` becomes `etcd-2030-01-02T03-04-05.000.log`,
//! with `.gz` added once it is compressed. A background thread compresses and deletes them, so
//! logging never waits for that.

use std::cmp::Reverse;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, SyncSender};
use std::thread;
use std::time::Duration;

use flate2::Compression;
use flate2::write::GzEncoder;
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use crate::config::LogRotation;

const TIME_IN_NAME: &str = "%Y-%m-%dT%H-%M-%S%.3f";

pub struct RotatingFile {
    path: PathBuf,
    file: File,
    size: u64,
    backups: Backups,
    /// Wakes the cleanup thread. The channel holds at most one request, because one cleanup covers
    /// any number of rotations.
    cleanup: SyncSender<()>,
}

impl RotatingFile {
    pub fn open(path: &Path, policy: LogRotation) -> io::Result<Self> {
        let backups = Backups::of(&std::path::absolute(path)?, policy);
        fs::create_dir_all(&backups.dir)?;
        let file = private().append(true).open(path)?;
        let size = file.metadata()?.len();

        let (cleanup, requests) = mpsc::sync_channel(1);
        let old = backups.clone();
        thread::Builder::new().name("log-rotation".into()).spawn(move || {
            for () in requests {
                if let Err(error) = old.cleanup(Timestamp::now()) {
                    tracing::warn!(%error, "cannot tidy old log files");
                }
            }
        })?;
        let _ = cleanup.try_send(());
        Ok(Self { path: path.into(), file, size, backups, cleanup })
    }

    /// Writes a line, after rotating the file if it is full. If rotation fails, the line still goes
    /// to the full file, and the next write tries again.
    pub fn write(&mut self, line: &[u8], now: Timestamp) -> io::Result<()> {
        let length = line.len() as u64;
        let is_full = self.size > 0 && self.size + length > self.backups.policy.max_bytes;
        let rotated = if is_full { self.rotate(now) } else { Ok(()) };
        self.file.write_all(line)?;
        self.size += length;
        rotated
    }

    fn rotate(&mut self, now: Timestamp) -> io::Result<()> {
        match fs::rename(&self.path, self.backups.path_at(now)) {
            // If someone has already moved the file away, only the new file has to be created.
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        self.file = private().append(true).open(&self.path)?;
        self.size = 0;
        let _ = self.cleanup.try_send(());
        Ok(())
    }
}

/// The rotated files of one log.
#[derive(Clone)]
struct Backups {
    dir: PathBuf,
    prefix: String,
    suffix: String,
    policy: LogRotation,
}

impl Backups {
    fn of(log: &Path, policy: LogRotation) -> Self {
        let name = log.file_name().unwrap_or_default().to_string_lossy();
        let (stem, suffix) = name.split_at(name.rfind('.').unwrap_or(name.len()));
        Self {
            dir: log.parent().unwrap_or(log).into(),
            prefix: format!("{stem}-"),
            suffix: suffix.into(),
            policy,
        }
    }

    fn path_at(&self, time: Timestamp) -> PathBuf {
        let time = self.clock_time(time).strftime(TIME_IN_NAME);
        self.dir.join(format!("{}{time}{}", self.prefix, self.suffix))
    }

    fn time_of(&self, name: &str) -> Option<DateTime> {
        let name = name.strip_suffix(".gz").unwrap_or(name);
        let time = name.strip_prefix(&self.prefix)?.strip_suffix(&self.suffix)?;
        DateTime::strptime(TIME_IN_NAME, time).ok()
    }

    fn clock_time(&self, time: Timestamp) -> DateTime {
        let zone = if self.policy.local_time { TimeZone::system() } else { TimeZone::UTC };
        zone.to_datetime(time)
    }

    /// Deletes the files that exceed the limits on age and count, and compresses the rest if the
    /// policy asks for that.
    fn cleanup(&self, now: Timestamp) -> io::Result<()> {
        let mut backups = Vec::new();
        for entry in fs::read_dir(&self.dir)? {
            let entry = entry?;
            if let Some(time) = self.time_of(&entry.file_name().to_string_lossy()) {
                backups.push((time, entry.path()));
            }
        }
        // An interrupted compression leaves two files with the same time. Only the original is
        // considered, so it is compressed again.
        backups.sort_by_key(|(time, path)| (Reverse(*time), path.clone()));
        backups.dedup_by_key(|(time, _)| *time);

        let now = self.clock_time(now);
        for (newer, (time, path)) in backups.iter().enumerate() {
            let age = Duration::try_from(now.duration_since(*time)).unwrap_or_default();
            let too_old = self.policy.max_age.is_some_and(|max| age > max);
            let too_many = self.policy.max_backups.is_some_and(|max| newer >= max);
            if too_old || too_many {
                fs::remove_file(path)?;
            } else if self.policy.compress && path.extension().is_none_or(|end| end != "gz") {
                compress(path)?;
            }
        }
        Ok(())
    }
}

fn compress(path: &Path) -> io::Result<()> {
    let mut name = path.as_os_str().to_owned();
    name.push(".gz");
    let target = private().write(true).truncate(true).open(name)?;
    let mut encoder = GzEncoder::new(target, Compression::default());
    io::copy(&mut File::open(path)?, &mut encoder)?;
    encoder.finish()?.sync_all()?;
    fs::remove_file(path)
}

fn private() -> OpenOptions {
    let mut options = File::options();
    options.create(true).mode(0o600);
    options
}

#[cfg(test)]
mod tests {
    use flate2::read::GzDecoder;

    use super::*;

    const KEEP_ALL: LogRotation = LogRotation {
        max_bytes: 8,
        max_age: None,
        max_backups: None,
        local_time: false,
        compress: false,
    };

    fn day(day: u8) -> Timestamp {
        format!("2030-01-{day:02}T03:04:05Z").parse().unwrap()
    }

    fn names(dir: &Path) -> Vec<String> {
        let entries = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().file_name());
        let mut names: Vec<_> = entries.map(|name| name.into_string().unwrap()).collect();
        names.sort();
        names
    }

    #[test]
    fn a_full_file_is_rotated_between_lines() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("a.log");
        fs::write(&path, "one\n").unwrap();
        let mut file = RotatingFile::open(&path, KEEP_ALL).unwrap();
        file.write(b"two\n", day(1)).unwrap();
        file.write(b"three\n", day(2)).unwrap();

        let read = |name| fs::read_to_string(dir.path().join(name)).unwrap();
        assert_eq!(read("a-2030-01-02T03-04-05.000.log"), "one\ntwo\n");
        assert_eq!(read("a.log"), "three\n");
    }

    #[test]
    fn old_files_are_deleted_or_compressed_and_other_files_left_alone() {
        let dir = tempfile::tempdir().unwrap();
        let backups = |policy| Backups::of(&dir.path().join("a.log"), policy);
        fs::write(dir.path().join("a-notes.log"), "").unwrap();
        for n in 1..=3 {
            fs::write(backups(KEEP_ALL).path_at(day(n)), format!("day {n}")).unwrap();
        }
        let (second, third) =
            ("a-2030-01-02T03-04-05.000.log.gz", "a-2030-01-03T03-04-05.000.log.gz");

        let two_packed = LogRotation { max_backups: Some(2), compress: true, ..KEEP_ALL };
        backups(two_packed).cleanup(day(4)).unwrap();
        assert_eq!(names(dir.path()), [second, third, "a-notes.log"]);
        let packed = GzDecoder::new(File::open(dir.path().join(third)).unwrap());
        assert_eq!(io::read_to_string(packed).unwrap(), "day 3");

        let one_day = LogRotation { max_age: Some(Duration::from_secs(86_400)), ..KEEP_ALL };
        backups(one_day).cleanup(day(4)).unwrap();
        assert_eq!(names(dir.path()), [third, "a-notes.log"]);
    }
}
