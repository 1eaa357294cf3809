//! The objects of an archive, and their names.
//!
//! ```text
//! <timeline>/log/<first index>                  a segment
//! <timeline>/base/<index>-<attempt>             a base's manifest
//! <timeline>/parts/<index>-<attempt>/<number>   some of its rows
//! <timeline>/head                               the latest moment at which nothing was missing
//! ```

use std::fmt;
use std::num::ParseIntError;
use std::path::Path;
use std::str::FromStr;

use chainfire_proto::internal::{ArchiveManifest, ArchivePart, ArchivePoint, ArchiveSegment};
use futures_util::{StreamExt, stream};
use prost::Message;
use tokio::task::spawn_blocking;

use super::bucket::Bucket;
use super::codec::Codec;
use super::error::{Error, Result};

/// An object takes no more entries or rows once it is this large.
pub const OBJECT_BYTES: usize = 4 << 20;
/// The number of objects that are read at once.
pub const CONCURRENT_READS: usize = 8;

/// Names one history. A new cluster, a restore and `--force-new-cluster` each begin another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TimelineId(pub u64);

impl fmt::Display for TimelineId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}

impl FromStr for TimelineId {
    type Err = ParseIntError;

    fn from_str(text: &str) -> std::result::Result<Self, ParseIntError> {
        u64::from_str_radix(text, 16).map(Self)
    }
}

#[derive(Clone)]
pub struct Archive {
    bucket: Bucket,
    codec: Codec,
}

impl Archive {
    /// Checks the URL and reads the key. It makes no request.
    pub fn open(url: &str, key_file: Option<&Path>) -> Result<Self> {
        Ok(Self { bucket: Bucket::open(url)?, codec: Codec::new(key_file)? })
    }

    pub fn url(&self) -> &str {
        self.bucket.url()
    }

    pub(super) async fn timelines(&self) -> Result<Vec<Timeline>> {
        let folders = self.bucket.folders().await?;
        let id =
            |name: &String| name.parse().ok().filter(|id: &TimelineId| id.to_string() == *name);
        Ok(folders.iter().filter_map(id).map(|id| self.timeline(id)).collect())
    }

    pub(super) fn timeline(&self, id: TimelineId) -> Timeline {
        Timeline { id, archive: self.clone() }
    }
}

/// The objects of one timeline.
#[derive(Clone)]
pub struct Timeline {
    pub id: TimelineId,
    archive: Archive,
}

#[derive(Clone, Copy)]
pub struct ListedSegment {
    pub first: u64,
    pub bytes: u64,
}

impl Timeline {
    /// Lists the segments that begin after entry `after`, in order.
    pub async fn segments(&self, after: u64) -> Result<Vec<ListedSegment>> {
        let (folder, offset) = (format!("{}/log", self.id), self.segment_name(after));
        let listed = self.archive.bucket.list(&folder, (after > 0).then_some(&offset)).await?;
        let segment = |name: &str, bytes| {
            Some(ListedSegment { first: name.rsplit('/').next()?.parse().ok()?, bytes })
        };
        Ok(listed.iter().filter_map(|object| segment(&object.name, object.bytes)).collect())
    }

    /// Reads a segment, and checks that its entries are those that its name and its end say.
    pub async fn segment(&self, first: u64) -> Result<ArchiveSegment> {
        let name = self.segment_name(first);
        let segment: ArchiveSegment = self.read(name.clone()).await?;
        let indexes = segment.entries.iter().map(|entry| entry.index);
        match segment.end {
            Some(end) if end.index >= first && indexes.eq(first..=end.index) => Ok(segment),
            _ => Err(Error::Damaged { name, reason: "its entries are not consecutive" }),
        }
    }

    /// Fails if a segment begins at the same entry, so two writers cannot both continue from it.
    /// Returns the size as stored.
    pub async fn create_segment(&self, segment: ArchiveSegment) -> Result<u64> {
        self.create(self.segment_name(segment.entries[0].index), segment).await
    }

    /// Reads every manifest, in order of index.
    pub async fn manifests(&self) -> Result<Vec<Result<ArchiveManifest>>> {
        let listed = self.archive.bucket.list(&format!("{}/base", self.id), None).await?;
        let reads = stream::iter(listed).map(|object| self.read(object.name));
        Ok(reads.buffered(CONCURRENT_READS).collect().await)
    }

    pub async fn create_manifest(&self, base: ArchiveManifest) -> Result<()> {
        self.create(self.manifest_name(&base), base).await.map(drop)
    }

    pub async fn part(&self, base: ArchiveManifest, number: u32) -> Result<ArchivePart> {
        self.read(self.part_name(&base, number)).await
    }

    /// Writes the next part of a base, and counts it in the manifest.
    pub async fn add_part(&self, base: &mut ArchiveManifest, part: ArchivePart) -> Result<()> {
        base.bytes += self.create(self.part_name(base, base.parts), part).await?;
        base.parts += 1;
        Ok(())
    }

    pub async fn head(&self) -> Result<Option<ArchivePoint>> {
        match self.read(format!("{}/head", self.id)).await {
            Err(Error::Missing(_)) => Ok(None),
            head => head.map(Some),
        }
    }

    pub async fn write_head(&self, head: ArchivePoint) -> Result<()> {
        let name = format!("{}/head", self.id);
        self.archive
            .bucket
            .overwrite(&name, self.archive.codec.seal(&name, &head.encode_to_vec())?)
            .await
    }

    /// Deletes what no base of `kept` needs, which are all the bases from the oldest on. Manifests go
    /// first, so one that remains is always whole, and so is the log after it.
    pub async fn prune(&self, kept: &[ArchiveManifest]) -> Result<()> {
        let (Some(oldest), Some(newest)) = (kept.first(), kept.last()) else { return Ok(()) };
        let bucket = &self.archive.bucket;
        let names_in = async |folder| {
            let listed = bucket.list(&format!("{}/{folder}", self.id), None).await?;
            Ok::<_, Error>(listed.into_iter().map(|object| object.name))
        };
        let first_kept = self.manifest_name(oldest);
        let (old, manifests): (_, Vec<_>) =
            names_in("base").await?.partition(|name| *name < first_kept);
        bucket.delete(old).await?;
        // Parts without a manifest are those of a failed upload, unless that may still be under way.
        let folders =
            Vec::from_iter(manifests.iter().map(|name| name.replace("/base/", "/parts/")));
        let (newest, needed_from) = (self.part_name(newest, 0), index_of(oldest) + 1);
        let is_unused =
            |name: &String| *name < newest && !folders.iter().any(|it| name.starts_with(it));
        bucket.delete(names_in("parts").await?.filter(is_unused).collect()).await?;
        // The last segment that begins by the oldest base stays, since it may reach past that.
        let segments = self.segments(0).await?;
        let unneeded = segments.windows(2).take_while(|pair| pair[1].first <= needed_from);
        bucket.delete(unneeded.map(|pair| self.segment_name(pair[0].first)).collect()).await
    }

    async fn read<T: Message + Default + 'static>(&self, name: String) -> Result<T> {
        let (object, codec) = (self.archive.bucket.get(&name).await?, self.archive.codec.clone());
        let decode = move || {
            let content = codec.open(&name, &object)?;
            T::decode(content).map_err(|_| Error::Damaged { name, reason: "it is malformed" })
        };
        spawn_blocking(decode).await.map_err(std::io::Error::from)?
    }

    async fn create(&self, name: String, content: impl Message + 'static) -> Result<u64> {
        let (codec, sealed_as) = (self.archive.codec.clone(), name.clone());
        let sealed = spawn_blocking(move || codec.seal(&sealed_as, &content.encode_to_vec()));
        let sealed = sealed.await.map_err(std::io::Error::from)??;
        let bytes = sealed.len() as u64;
        self.archive.bucket.create(&name, sealed).await.map(|()| bytes)
    }

    fn segment_name(&self, first: u64) -> String {
        format!("{}/log/{first:020}", self.id)
    }

    fn manifest_name(&self, base: &ArchiveManifest) -> String {
        format!("{}/base/{:020}-{:016x}", self.id, index_of(base), base.attempt)
    }

    fn part_name(&self, base: &ArchiveManifest, number: u32) -> String {
        format!("{}/parts/{:020}-{:016x}/{number:010}", self.id, index_of(base), base.attempt)
    }
}

/// Returns the last entry that a base includes.
pub fn index_of(base: &ArchiveManifest) -> u64 {
    base.at.unwrap_or_default().index
}
