//! Reading etcd's database, and importing it into a new backend.

use std::collections::BTreeMap;
use std::path::Path;

use chainfire_proto::authpb::{Role, User};
use chainfire_proto::internal::{
    AuthState, EtcdLease, LeaseRow, Member, Membership, Position, StateRow,
};
use chainfire_proto::mvccpb::KeyValue;
use prost::Message;

use super::files::{Database, Trailer};
use super::key_row::EtcdRow;
use super::releases::Version;
use super::schema;
use crate::progress;
use crate::storage::backend::{Backend, Table};
use crate::storage::{Error, Result};
use crate::store::mixed::MemberJson;
use crate::store::{Import, LeaseId, Members, RESERVED_PREFIX, is_foreign};

/// An import commits its rows in batches of about this size.
const COMMIT_BYTES: usize = 16 << 20;

/// An open snapshot, or the open database of an etcd member.
pub struct Source {
    pub(super) database: Database,
}

/// The releases of etcd, grouped by the rules that differ between them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Release {
    UpTo3_5,
    V3_6,
    V3_7,
}

/// How a restore moves a store past what its clients saw after the backup.
#[derive(Default)]
pub struct Advance {
    /// If this is not 0, the revision rises by this much, and all earlier ones count as compacted.
    pub revisions: u64,
    pub rewrite: Option<Box<dyn KeyRewrite>>,
}

/// Gives new values to some keys of a restored snapshot, in one new revision.
pub trait KeyRewrite {
    /// Returns the keys whose values [`Self::rewrite`] looks up.
    fn keys(&self) -> &[&'static str];

    /// Returns the keys to put and their values. `stored` looks up a key's value in the snapshot.
    fn rewrite(&self, stored: &dyn Fn(&str) -> Option<Vec<u8>>) -> Vec<(&'static str, String)>;
}

/// A summary of an import.
pub struct Imported {
    pub revision: i64,
    /// The number of versions of users' keys under the reserved prefix. They are kept, but clients
    /// cannot change them.
    pub reserved: u64,
}

impl Source {
    pub fn open(path: &Path) -> Result<Self> {
        Self::new(Database::open(path)?, path)
    }

    /// Opens the database of an etcd that is running. See [`Database::open_unlocked`].
    pub(super) fn open_unlocked(path: &Path) -> Result<Self> {
        Self::new(Database::open_unlocked(path)?, path)
    }

    fn new(database: Database, path: &Path) -> Result<Self> {
        if ![schema::KEYS, schema::META]
            .iter()
            .all(|name| database.bucket_names().any(|found| found == name.as_bytes()))
        {
            return Err(Error::Unrecognised {
                path: path.to_owned(),
                expected: "etcd's, though it is a bbolt file",
            });
        }
        Ok(Self { database })
    }

    /// Checks the SHA-256 at the end of a snapshot. A missing one is an error only if
    /// `is_required`.
    pub fn check_trailer(&self, is_required: bool) -> Result<()> {
        match self.database.trailer()? {
            Trailer::Differs => Err(self.database.damaged("its content does not match its SHA-256")),
            Trailer::Absent if is_required => Err(self.database.damaged(
                "it does not end with a SHA-256; if it was copied from a data directory, use --skip-hash-check",
            )),
            Trailer::Absent | Trailer::Matches => Ok(()),
        }
    }

    /// Commits the data to an empty backend, as the state of `members` at `applied`.
    pub fn import(
        &self,
        backend: &mut Backend,
        members: &Members,
        applied: Position,
        advance: Option<&Advance>,
    ) -> Result<Imported> {
        let mut import = Import::default();
        let rewrite = advance.and_then(|advance| advance.rewrite.as_deref());
        let (mut reserved, mut to_rewrite) = (0, BTreeMap::new());
        let progress = progress::bytes("Importing the keys", self.database.bytes());
        self.database.for_each(schema::KEYS, |key, value| {
            let row =
                EtcdRow::decode(key, value).map_err(|reason| self.database.damaged(reason))?;
            progress.inc((key.len() + value.len()) as u64);
            reserved += u64::from(is_foreign(&row.kv.key));
            if rewrite.is_some_and(|rewrite| rewrite.keys().iter().any(|key| row.kv.key == key)) {
                to_rewrite.insert(row.kv.key.clone(), row.kv.clone());
            }
            import.add_version(&row.kv, row.sub).map_err(|reason| self.database.damaged(reason))?;
            if import.batch.bytes() >= COMMIT_BYTES {
                backend.commit(&std::mem::take(&mut import.batch))?;
            }
            Ok(())
        })?;
        self.import_leases(&mut import)?;
        let auth = self.import_auth(&mut import)?;
        let mut alarms = Vec::new();
        self.database.for_each(schema::ALARMS, |alarm, _| {
            self.decode(alarm, "an alarm").map(|alarm| alarms.push(alarm))
        })?;

        // A compaction that etcd had not finished is pruned here, like any other.
        let compactions = [
            self.compaction(schema::SCHEDULED_COMPACTION)?,
            self.compaction(schema::FINISHED_COMPACTION)?,
        ];
        let mut compact_revision = compactions.into_iter().flatten().max().unwrap_or(-1);
        let mut revision = import.last_revision().0.max(compact_revision).max(1);
        to_rewrite.retain(|_, kv| kv.version > 0);
        let stored = |key: &str| to_rewrite.get(key.as_bytes());
        let puts = rewrite.map(|rewrite| rewrite.rewrite(&|key| Some(stored(key)?.value.to_vec())));
        for (sub, (key, value)) in (0..).zip(puts.unwrap_or_default()) {
            revision += i64::from(sub == 0);
            let (create_revision, version) =
                stored(key).map_or((revision, 1), |old| (old.create_revision, old.version + 1));
            let kv = KeyValue {
                key: key.into(),
                value: value.into(),
                create_revision,
                mod_revision: revision,
                version,
                lease: 0,
            };
            import.add_version(&kv, sub).map_err(|reason| self.database.damaged(reason))?;
        }
        if let Some(&Advance { revisions: bump @ 1.., .. }) = advance {
            let bumped = revision
                .checked_add_unsigned(bump)
                .filter(|&bumped| bumped <= EtcdRow::MAX_REVISION);
            revision = bumped
                .ok_or_else(|| self.database.damaged("its revision cannot be bumped that far"))?;
            compact_revision = revision;
        }
        let (applied, membership, auth) =
            (Some(applied), Some(members.membership().clone()), Some(auth));
        backend.commit(&import.finish(StateRow {
            applied,
            revision,
            compact_revision,
            membership,
            alarms,
            auth,
            ..StateRow::default()
        }))?;
        Ok(Imported { revision, reserved })
    }

    /// Returns what the `members` bucket lists, which may differ from etcd's Raft configuration.
    pub(super) fn members(&self) -> Result<Members> {
        let mut membership = Membership::default();
        self.database.for_each(schema::MEMBERS, |_, json| {
            let member = MemberJson::parse(json).ok_or_else(|| self.malformed("a member"))?;
            membership.members.push(Member::from(member));
            Ok(())
        })?;
        self.database.for_each(schema::REMOVED, |id, _| {
            let id = str::from_utf8(id).ok().and_then(|id| u64::from_str_radix(id, 16).ok());
            membership.removed.push(
                id.ok_or_else(|| self.database.damaged("a removed member's id is malformed"))?,
            );
            Ok(())
        })?;
        Ok(membership.into())
    }

    /// Returns the oldest release that may have been writing this database.
    pub(super) fn release(&self) -> Result<Release> {
        let release = |version: Vec<u8>| match version[..] {
            [b'3', b'.', b'0'..=b'5', b'.', ..] => Release::UpTo3_5,
            [b'3', b'.', b'6', b'.', ..] => Release::V3_6,
            _ => Release::V3_7,
        };
        // Releases before 3.6 write no storage version, but keep one that came with a snapshot.
        let storage = self.database.get(schema::META, schema::STORAGE_VERSION)?.map(release);
        let cluster = self.database.get(schema::CLUSTER, schema::CLUSTER_VERSION)?.map(release);
        Ok(storage.unwrap_or(Release::UpTo3_5).min(cluster.unwrap_or(Release::V3_7)))
    }

    /// Returns the cluster version, which is absent until the first leader has set it.
    pub(super) fn cluster_version(&self) -> Result<Option<Version>> {
        let row = self.database.get(schema::CLUSTER, schema::CLUSTER_VERSION)?;
        Ok(row.and_then(|text| str::from_utf8(&text).ok()?.parse().ok()))
    }

    /// Whether the database records a downgrade that has neither finished nor been cancelled.
    pub(super) fn is_downgrading(&self) -> Result<bool> {
        let row = self.database.get(schema::CLUSTER, schema::DOWNGRADE)?;
        let record = row.and_then(|json| serde_json::from_slice::<serde_json::Value>(&json).ok());
        Ok(record.is_some_and(|record| record["enabled"] == true))
    }

    /// Reads a row that holds a big-endian `u64`.
    pub(super) fn number(&self, bucket: &str, key: &str) -> Result<Option<u64>> {
        let decode = |bytes: Vec<u8>| {
            bytes.try_into().map(u64::from_be_bytes).map_err(|_| self.malformed(key))
        };
        self.database.get(bucket, key)?.map(decode).transpose()
    }

    fn compaction(&self, key: &str) -> Result<Option<i64>> {
        let decode = |bytes: Vec<u8>| {
            EtcdRow::decode(&bytes, &[])
                .map(|row| row.kv.mod_revision)
                .map_err(|_| self.malformed(key))
        };
        self.database.get(schema::META, key)?.map(decode).transpose()
    }

    /// Imports the leases, each with its full TTL, since etcd's checkpoints may predate its
    /// renewals.
    fn import_leases(&self, import: &mut Import) -> Result<()> {
        let mut owners = BTreeMap::new();
        self.database.for_each(schema::CHAINFIRE, |key, owner| {
            owners.insert(key.to_vec(), String::from_utf8_lossy(owner).into_owned());
            Ok(())
        })?;
        self.database.for_each(schema::LEASES, |key, lease| {
            let EtcdLease { id, ttl_seconds } = self.decode(lease, "a lease")?;
            let id = LeaseId(id);
            let owner = owners.remove(&schema::lease_owner_key(id)).unwrap_or_default();
            let is_valid = key == id.to_be_bytes()
                && import.add_lease(id, &LeaseRow { ttl_seconds, owner, ..Default::default() });
            is_valid.then_some(()).ok_or_else(|| self.malformed("a lease"))
        })
    }

    fn import_auth(&self, import: &mut Import) -> Result<AuthState> {
        let mut rows = 0;
        for (bucket, table) in [(schema::USERS, Table::Users), (schema::ROLES, Table::Roles)] {
            self.database.for_each(bucket, |name, row| {
                let (named, row) = match table {
                    Table::Users => self
                        .decode::<User>(row, "a user")
                        .map(|user| (user.name.clone(), user.encode_to_vec()))?,
                    _ => self
                        .decode::<Role>(row, "a role")
                        .map(|role| (role.name.clone(), role.encode_to_vec()))?,
                };
                import.batch.put(table, name, &row);
                rows += 1;
                (named == name).then_some(()).ok_or_else(|| self.malformed("a user or role"))
            })?;
        }
        let enabled = self
            .database
            .get(schema::AUTH, schema::AUTH_ENABLED)?
            .is_some_and(|enabled| enabled == [1]);
        let revision = self.number(schema::AUTH, schema::AUTH_REVISION)?.unwrap_or(1);
        let revision = Some(revision)
            .filter(|&revision| revision < u64::MAX / 2)
            .ok_or_else(|| self.malformed(schema::AUTH_REVISION))?;
        Ok(AuthState { enabled, changes: revision.saturating_sub(1), rows })
    }

    fn decode<M: Message + Default>(&self, bytes: &[u8], what: &str) -> Result<M> {
        M::decode(bytes).map_err(|_| self.malformed(what))
    }

    fn malformed(&self, what: &str) -> Error {
        self.database.damaged(format!("{what} is malformed"))
    }
}

impl Imported {
    /// Returns a warning for the operator, if users' keys were found under the reserved prefix.
    pub fn warning(&self) -> Option<String> {
        (self.reserved > 0).then(|| {
            format!("{} versions of keys lie under {RESERVED_PREFIX}; they are kept, and clients can read them but not change them", self.reserved)
        })
    }
}
