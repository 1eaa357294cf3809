//! Scheduled backups in an object store.

use std::io::{self, Write};
use std::time::{Duration, SystemTime};

use object_store::MultipartUpload;
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;

use super::bucket::Bucket;
use super::error::Result;
use crate::etcd::Export;

/// S3 allows at most 10,000 parts, each of at least 5 MiB but the last. Some stores also need all but
/// the last to be equal.
const MAX_PARTS: u64 = 9000;
const MIN_PART_BYTES: u64 = 8 << 20;
pub const TIME_IN_NAME: &str = "%Y%m%dT%H%M%S%.3fZ";

/// One member's backups, in a folder that other members may share.
pub struct RemoteBackups<'a> {
    pub bucket: &'a Bucket,
    pub prefix: &'a str,
}

impl RemoteBackups<'_> {
    /// Uploads a backup, and deletes the oldest ones beyond `keep`. The backup appears only when it is
    /// complete.
    pub async fn add(&self, name: &str, export: Export, keep: usize) -> Result<()> {
        let upload = self.bucket.begin_upload(name, export.bytes()).await?;
        let part_bytes = (export.bytes() / MAX_PARTS).max(MIN_PART_BYTES) as usize;
        let mut parts = PartWriter {
            upload,
            buffer: Vec::new(),
            part_bytes,
            runtime: Handle::current(),
            failure: None,
        };
        let writing = spawn_blocking(move || {
            let written = export.write(&mut parts).map_err(io::Error::other);
            let written = written.and_then(|trailer| parts.write_all(trailer.as_ref()));
            (written.and_then(|()| parts.send_part()), parts)
        });
        let (written, PartWriter { mut upload, failure, .. }) =
            writing.await.map_err(io::Error::from)?;
        if let Err(error) = written {
            let _ = upload.abort().await;
            return Err(failure.map_or(error.into(), self.bucket.failure("write", name)));
        }
        upload.complete().await.map_err(self.bucket.failure("write", name))?;
        let others = self.list().await?.into_iter().rev().filter(|other| other != name);
        self.bucket.delete(others.skip(keep - 1).collect()).await
    }

    /// Returns the time of the latest backup, which its name holds.
    pub async fn last_time(&self) -> Option<SystemTime> {
        let name = self.list().await.ok()?.pop()?;
        let (time, _) = name.strip_prefix(self.prefix)?.split_once('-')?;
        let time = jiff::civil::DateTime::strptime(TIME_IN_NAME, time)
            .ok()?
            .to_zoned(jiff::tz::TimeZone::UTC)
            .ok()?;
        Some(
            SystemTime::UNIX_EPOCH
                + Duration::from_millis(time.timestamp().as_millisecond().try_into().ok()?),
        )
    }

    /// Lists this member's backups, oldest first.
    async fn list(&self) -> Result<Vec<String>> {
        let names = self.bucket.files().await?.into_iter();
        Ok(names.filter(|name| name.starts_with(self.prefix) && name.ends_with(".db")).collect())
    }
}

/// Blocks until each part has been uploaded.
struct PartWriter {
    upload: Box<dyn MultipartUpload>,
    buffer: Vec<u8>,
    part_bytes: usize,
    runtime: Handle,
    failure: Option<object_store::Error>,
}

impl PartWriter {
    fn send_part(&mut self) -> io::Result<()> {
        let part = std::mem::take(&mut self.buffer).into();
        self.failure = self.runtime.block_on(async { self.upload.put_part(part).await }).err();
        if self.failure.is_some() { Err(io::ErrorKind::BrokenPipe.into()) } else { Ok(()) }
    }
}

impl Write for PartWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.buffer.len() == self.part_bytes {
            self.send_part()?;
        }
        let taken = bytes.len().min(self.part_bytes - self.buffer.len());
        self.buffer.extend_from_slice(&bytes[..taken]);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
