//! Writing a view as an etcd snapshot, which is a bbolt file followed by its SHA-256.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::Arc;

use aws_lc_rs::digest::{self, Digest, SHA256};
use chainfire_proto::internal::EtcdLease;
use prost::Message;

use super::files::{Layout, Writer};
use super::schema::{ConfState, MemberJson};
use super::{Status, schema, status};
use crate::storage::{Context, files};
use crate::store::{ReadMode, View, etcd_revision, etcd_row};
use crate::{progress, storage, store, version};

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
    view: Arc<View>,
    layout: Layout,
}

type Rows = BTreeMap<Vec<u8>, Vec<u8>>;

impl Export {
    /// Computes the snapshot's layout. It walks the keys once, and reads no values.
    pub fn of(view: Arc<View>) -> Result<Self, ExportError> {
        let (layout, _) =
            write_database(&view, Writer::new(io::sink(), Layout::default())?, false)?;
        Ok(Self { view, layout })
    }

    /// Returns the size of the database, without the SHA-256 trailer.
    pub fn bytes(&self) -> u64 {
        self.layout.bytes()
    }

    /// Writes the database, and returns the trailer to follow it.
    pub fn write(&self, out: impl Write) -> Result<Digest, ExportError> {
        let hashed = HashingWriter { out, hash: digest::Context::new(&SHA256) };
        let (layout, mut hashed) =
            write_database(&self.view, Writer::new(hashed, self.layout)?, true)?;
        assert_eq!(layout, self.layout, "a view never changes");
        hashed.flush()?;
        Ok(hashed.hash.finish())
    }
}

/// Writes a snapshot to a temporary file, reads it back, and only then renames it to `path`.
pub fn save(export: &Export, path: &Path) -> Result<Status, ExportError> {
    let mut partial = path.as_os_str().to_owned();
    partial.push(".part");
    let partial = Path::new(&partial);
    let attempt = || {
        let mut file = files::create_file(partial).io_context("create", partial)?;
        let progress = progress::bytes("Writing the snapshot", export.bytes());
        let trailer =
            export.write(BufWriter::with_capacity(1 << 20, progress.wrap_write(&mut file)))?;
        file.write_all(trailer.as_ref())
            .and_then(|()| file.sync_all())
            .io_context("write", partial)?;
        drop(progress);
        let status = status(partial)?;
        files::rename(partial, path).io_context("create", path)?;
        Ok(status)
    };
    attempt().inspect_err(|_| drop(fs::remove_file(partial)))
}

/// Writes every bucket. Unless `with_values`, zeros of the same length stand for each value.
fn write_database<W: Write>(
    view: &View,
    mut writer: Writer<W>,
    with_values: bool,
) -> Result<(Layout, W), ExportError> {
    let mut buckets = small_buckets(view);
    let after_keys = buckets.split_off(schema::KEYS);
    let write = |writer: &mut Writer<W>, buckets: BTreeMap<&str, Rows>| {
        buckets.into_iter().try_for_each(|(name, rows)| {
            rows.into_iter().try_for_each(|(key, value)| writer.row(&key, value))?;
            writer.end_bucket(name)
        })
    };
    write(&mut writer, buckets)?;
    view.for_each_retained(|key, version| {
        let value = match with_values {
            true => view.value(&version, ReadMode::Blocking)?,
            false => vec![0; version.value_length as usize].into(),
        };
        let (key, value) = etcd_row(key, &version, value);
        writer.row(&key, value).map_err(ExportError::Output)
    })?;
    writer.end_bucket(schema::KEYS)?;
    write(&mut writer, after_keys)?;
    Ok(writer.finish()?)
}

/// Returns the rows of every bucket but `key`. Their content is all in memory anyway.
fn small_buckets(view: &View) -> BTreeMap<&'static str, Rows> {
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
    let members = view.members.iter().map(|member| {
        row(
            &format!("{:x}", member.id),
            &serde_json::to_vec(&MemberJson::from(member)).unwrap_or_default(),
        )
    });
    let removed =
        view.members.membership().removed.iter().map(|id| row(&format!("{id:x}"), b"removed"));

    let (voters, learners) = view.members.ids_by_role();
    let conf_state = serde_json::json!(ConfState { voters, learners });
    let mut meta = Rows::from([
        row(schema::CONF_STATE, conf_state.to_string().as_bytes()),
        row(schema::APPLIED_INDEX, &view.applied.index.to_be_bytes()),
        row(schema::APPLIED_TERM, &view.applied.term.to_be_bytes()),
        row(schema::STORAGE_VERSION, version::ETCD_MINOR.as_bytes()),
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
        (schema::CLUSTER, [row(schema::CLUSTER_VERSION, version::ETCD_MINOR.as_bytes())].into()),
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
