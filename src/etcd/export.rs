//! Writing an etcd snapshot, which is a bbolt file followed by its SHA-256.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::Arc;

use aws_lc_rs::digest::{self, Digest, SHA256};
use chainfire_proto::internal::EtcdLease;
use prost::Message;

use super::files::{Layout, Writer};
use super::schema::ConfState;
use super::{Minor, Source, Status, Version, schema, status};
use crate::storage::{Context, PendingFile};
use crate::store::mixed::MemberJson;
use crate::store::{ReadMode, View, etcd_revision, etcd_row};
use crate::{progress, storage, store};

#[derive(Debug, thiserror::Error)]
pub enum ExportError {
    /// The member's own data cannot be read.
    #[error(transparent)]
    Source(#[from] store::Error),
    #[error("cannot write the snapshot: {0}")]
    Output(#[from] io::Error),
    #[error(transparent)]
    File(#[from] storage::Error),
}

/// A snapshot that is ready to be written, and whose size is known. Writing it holds only a few
/// pages in memory, and needs no temporary file.
pub struct Export {
    content: Content,
    release: Minor,
    layout: Layout,
}

enum Content {
    View(Arc<View>),
    /// A snapshot of some other release.
    Snapshot(Source),
}

type Rows = BTreeMap<Vec<u8>, Vec<u8>>;
type Buckets<'a> = BTreeMap<&'a str, Rows>;

impl Export {
    /// Prepares a snapshot for the release whose API Chainfire serves, or during a migration, for
    /// the release of the cluster's etcd members.
    pub fn of(view: Arc<View>) -> Result<Self, ExportError> {
        let release = view.mixed.and_then(|state| Minor::from_number(state.etcd_minor));
        Self::for_release(view, release.unwrap_or(Minor::LATEST))
    }

    /// Prepares a snapshot that `release` can restore. It walks the keys once, and reads no values.
    pub fn for_release(view: Arc<View>, release: Minor) -> Result<Self, ExportError> {
        Self::new(Content::View(view), release)
    }

    /// Prepares a copy of a snapshot that `release` can restore. Only its versions differ.
    pub(super) fn of_snapshot(source: Source, release: Minor) -> Result<Self, ExportError> {
        Self::new(Content::Snapshot(source), release)
    }

    fn new(content: Content, release: Minor) -> Result<Self, ExportError> {
        let writer = Writer::new(io::sink(), Layout::default())?;
        let (layout, _) = write_database(&content, release, writer, false)?;
        Ok(Self { content, release, layout })
    }

    /// Returns the size of the database, without the SHA-256 trailer.
    pub fn bytes(&self) -> u64 {
        self.layout.bytes()
    }

    /// Writes the database, and returns the trailer to follow it.
    pub fn write(&self, out: impl Write) -> Result<Digest, ExportError> {
        let hashed = HashingWriter { out, hash: digest::Context::new(&SHA256) };
        let writer = Writer::new(hashed, self.layout)?;
        let (layout, mut hashed) = write_database(&self.content, self.release, writer, true)?;
        assert_eq!(layout, self.layout, "the content never changes");
        hashed.flush()?;
        Ok(hashed.hash.finish())
    }
}

/// Writes a snapshot to a temporary file, reads it back, and only then moves it to `path`.
pub fn save(export: &Export, path: &Path) -> Result<Status, ExportError> {
    let pending = PendingFile::create(path, ".part")?;
    let progress = progress::bytes("Writing the snapshot", export.bytes());
    let trailer =
        export.write(BufWriter::with_capacity(1 << 20, progress.wrap_write(pending.file())))?;
    pending.file().write_all(trailer.as_ref()).io_context("write", path)?;
    drop(progress);
    let status = status(pending.path())?;
    pending.persist()?;
    Ok(status)
}

/// Writes every bucket. Unless `with_values`, zeros of the same length may stand for each value.
fn write_database<W: Write>(
    content: &Content,
    release: Minor,
    mut writer: Writer<W>,
    with_values: bool,
) -> Result<(Layout, W), ExportError> {
    let mut buckets = match content {
        Content::View(view) => small_buckets(view),
        Content::Snapshot(source) => read_small_buckets(source)?,
    };
    set_versions(&mut buckets, release);
    let after_keys = buckets.split_off(schema::KEYS);
    let write = |writer: &mut Writer<W>, buckets: Buckets| {
        buckets.into_iter().try_for_each(|(name, rows)| {
            rows.into_iter().try_for_each(|(key, value)| writer.row(&key, value))?;
            writer.end_bucket(name)
        })
    };
    write(&mut writer, buckets)?;
    match content {
        Content::View(view) => write_keys(view, &mut writer, with_values)?,
        Content::Snapshot(source) => copy_keys(source, &mut writer)?,
    }
    writer.end_bucket(schema::KEYS)?;
    write(&mut writer, after_keys)?;
    Ok(writer.finish()?)
}

/// Sets the rows by which etcd tells which release wrote a database. They are all that differs
/// between the releases, and etcd refuses to start if they name a later one than its own.
fn set_versions(buckets: &mut Buckets, release: Minor) {
    let text = |version: Version| version.to_string().into_bytes();
    // Replacing the whole bucket also drops the record of a downgrade, which only etcd writes.
    let cluster = (schema::CLUSTER_VERSION.into(), text(release.cluster_version()));
    buckets.insert(schema::CLUSTER, [cluster].into());
    let meta = buckets.entry(schema::META).or_default();
    match release.storage_version() {
        Some(version) => meta.insert(schema::STORAGE_VERSION.into(), text(version)),
        None => meta.remove(schema::STORAGE_VERSION.as_bytes()),
    };
}

fn write_keys(
    view: &View,
    writer: &mut Writer<impl Write>,
    with_values: bool,
) -> Result<(), ExportError> {
    view.for_each_retained(|key, version| {
        let value = match with_values {
            true => view.value(&version, ReadMode::Blocking)?,
            false => vec![0; version.value_length as usize].into(),
        };
        let (key, value) = etcd_row(key, &version, value);
        writer.row(&key, value).map_err(ExportError::Output)
    })
}

fn copy_keys(source: &Source, writer: &mut Writer<impl Write>) -> Result<(), ExportError> {
    // The walk can be ended only by an error of the file that it reads.
    let mut written = Ok(());
    source.database.for_each(schema::KEYS, |key, value| {
        if written.is_ok() {
            written = writer.row(key, value.to_vec());
        }
        Ok(())
    })?;
    Ok(written?)
}

/// Reads the rows of every bucket but `key`.
fn read_small_buckets(source: &Source) -> storage::Result<Buckets<'_>> {
    let database = &source.database;
    let mut buckets = Buckets::new();
    for name in database.bucket_names().filter(|name| *name != schema::KEYS.as_bytes()) {
        let name =
            str::from_utf8(name).map_err(|_| database.damaged("a bucket's name is not text"))?;
        let rows = buckets.entry(name).or_default();
        database.for_each(name, |key, value| {
            rows.insert(key.to_vec(), value.to_vec());
            Ok(())
        })?;
    }
    Ok(buckets)
}

/// Returns the rows of every bucket but `key` and `cluster`. Their content is all in memory anyway.
fn small_buckets(view: &View) -> Buckets<'static> {
    let row = |key: &str, value: &[u8]| (key.as_bytes().to_vec(), value.to_vec());
    let (mut leases, mut extra) = (Rows::new(), Rows::new());
    view.leases.for_each(|id, lease| {
        // The remaining TTL is left out: etcd never clears one, so it would expire a lease in use.
        leases.insert(
            id.to_be_bytes().into(),
            EtcdLease { id: id.0, ttl_seconds: lease.ttl_seconds }.encode_to_vec(),
        );
        if !lease.owner.is_empty() {
            extra.insert(schema::lease_owner_key(id), lease.owner.clone().into());
        }
    });
    let (mut users, mut roles) = (Rows::new(), Rows::new());
    view.auth.for_each_user(|name, user| drop(users.insert(name.into(), user.encode_to_vec())));
    view.auth.for_each_role(|name, role| drop(roles.insert(name.into(), role.encode_to_vec())));
    let members = view
        .members
        .iter()
        .map(|member| row(&format!("{:x}", member.id), &MemberJson::from(member).to_vec()));
    let removed =
        view.members.membership().removed.iter().map(|id| row(&format!("{id:x}"), b"removed"));

    let (voters, learners) = view.members.ids_by_role();
    let conf_state = serde_json::json!(ConfState { voters, learners });
    let mut meta = Rows::from([
        row(schema::CONF_STATE, conf_state.to_string().as_bytes()),
        row(schema::APPLIED_INDEX, &view.applied.index.to_be_bytes()),
        row(schema::APPLIED_TERM, &view.applied.term.to_be_bytes()),
    ]);
    if view.compact_revision >= 0 {
        let compacted = etcd_revision(view.compact_revision, 0);
        meta.extend(
            [schema::FINISHED_COMPACTION, schema::SCHEDULED_COMPACTION]
                .map(|key| row(key, &compacted)),
        );
    }
    let auth = [
        row(schema::AUTH_ENABLED, &[view.auth.is_enabled().into()]),
        row(schema::AUTH_REVISION, &view.auth.revision().to_be_bytes()),
    ];

    let mut buckets = BTreeMap::from([
        (
            schema::ALARMS,
            view.alarms.iter().map(|alarm| (alarm.encode_to_vec(), Vec::new())).collect(),
        ),
        (schema::AUTH, auth.into()),
        (schema::ROLES, roles),
        (schema::USERS, users),
        (schema::LEASES, leases),
        (schema::MEMBERS, members.collect()),
        (schema::REMOVED, removed.collect()),
        (schema::META, meta),
    ]);
    buckets.extend((!extra.is_empty()).then_some((schema::CHAINFIRE, extra)));
    buckets
}

struct HashingWriter<W> {
    out: W,
    hash: digest::Context,
}

impl<W: Write> Write for HashingWriter<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.out.write(bytes).inspect(|&written| self.hash.update(&bytes[..written]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
