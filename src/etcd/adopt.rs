//! Adopting the data directory of a stopped or crashed etcd member.
//!
//! etcd's database becomes the state, and the entries after it become this member's log, with the
//! same indexes, terms and vote. The entries that look uncommitted are kept too: etcd does not sync
//! its commit index, so an acknowledged write can lie past it on every member. Raft then decides
//! whether they commit, as it would have in etcd.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use chainfire_proto::internal::{
    Entry, EtcdEntry, HardState, Identity, Member, MixedState, Position,
};
use tracing::{info, warn};

use super::files::{Tail, WalRecord, read_log};
use super::import::Release;
use super::membership::BOOTSTRAP_TERM;
use super::releases::Version;
use super::replay_check::apply_and_check;
use super::translate::{membership_change, translate, unknown_kind};
use super::{Imported, Source, membership, schema, v2_keys};
use crate::config::Config;
use crate::progress;
use crate::storage::backend::{Backend, Memory};
use crate::storage::wal::Log;
use crate::storage::{DataDir, Error, Result};
use crate::store::{self, Machine, Members, mixed};

/// How often the files of a running etcd are read before an error is believed.
const READ_ATTEMPTS: usize = 4;

/// Whether an adopted member can share its cluster with etcd.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Native,
    /// If the state has met etcd, the release of etcd is known to apply entries as Chainfire does.
    Mixed(MixedState),
}

/// An etcd member's files, which have been read and found consistent.
///
/// [`Self::read`] writes nothing, so the caller can still back out before [`Self::complete`].
pub struct Adoption {
    /// etcd's database. It stays open to the end, since its lock keeps etcd from starting.
    live: Source,
    /// A leader's snapshot that etcd had received but not installed. It is imported instead of
    /// `live`.
    received: Option<Source>,
    identity: Identity,
    /// The last entry that the database has applied.
    base: Position,
    /// The entries after `base`.
    tail: Vec<EtcdEntry>,
    hard_state: HardState,
    members_at_base: Members,
    /// The members as of the log's commit index. This member is among them.
    members: Members,
}

impl Adoption {
    pub fn read(directory: &DataDir, config: &Config) -> Result<Self> {
        Self::read_from(Source::open(&directory.etcd_snapshots().join("db"))?, directory, config)
    }

    /// Reads the files of an etcd that is running, to check them. Its keys keep changing, so the
    /// result must not be imported or completed.
    pub fn read_running(directory: &DataDir, config: &Config) -> Result<Self> {
        let database = directory.etcd_snapshots().join("db");
        let attempt = || Self::read_from(Source::open_unlocked(&database)?, directory, config);
        // A page or a record that etcd was writing looks damaged, but not time after time.
        (1..READ_ATTEMPTS).fold(attempt(), |outcome, _| outcome.or_else(|_| attempt()))
    }

    fn read_from(live: Source, directory: &DataDir, config: &Config) -> Result<Self> {
        let (snapshots, log_folder) = (directory.etcd_snapshots(), directory.log_folder());
        let _progress = progress::spinner("Reading etcd's log");
        let records = read_log(log_folder, applied_index(&live)?)?;
        let received = uninstalled_snapshot(&snapshots, &records, applied_index(&live)?)?;
        let source = received.as_ref().unwrap_or(&live);

        let identity = records.iter().find_map(|record| {
            if let WalRecord::Identity(identity) = record { Some(*identity) } else { None }
        });
        let identity =
            identity.ok_or_else(|| Error::damaged(log_folder, "etcd's log names no member"))?;
        let applied = match applied_index(source)? {
            0 => end_of_bootstrap(&records),
            index => {
                let term = source.number(schema::META, schema::APPLIED_TERM)?.unwrap_or(0);
                Position { index, term }
            }
        };
        let (base, tail, hard_state) =
            log_after(applied, records).map_err(|reason| Error::damaged(log_folder, reason))?;

        let members_at_base = membership::members_at(base, source, directory, config)?;
        let mut members = members_at_base.clone();
        let committed = tail.iter().take_while(|entry| entry.index <= hard_state.commit);
        committed
            .filter_map(|entry| membership_change(entry, config))
            .for_each(|command| membership::apply(&mut members, command));
        let id = identity.member_id;
        if !members.is_valid() || members.find(id).is_none() {
            let reason = match members.was_removed(id) {
                true => format!("member {id:x} has been removed from its cluster"),
                false => {
                    format!("member {id:x} is not yet in its cluster; let etcd finish joining")
                }
            };
            return Err(Error::Unadoptable { path: log_folder.to_owned(), reason });
        }
        Ok(Self { live, received, identity, base, tail, hard_state, members_at_base, members })
    }

    /// Returns the member that owns the directory.
    pub fn member(&self) -> &Member {
        self.members.find(self.identity.member_id).expect("`read` has checked it")
    }

    /// Returns the members as of the log's commit index.
    pub fn members(&self) -> &Members {
        &self.members
    }

    pub fn cluster_version(&self) -> Result<Option<Version>> {
        self.source().cluster_version()
    }

    pub fn is_downgrading(&self) -> Result<bool> {
        self.source().is_downgrading()
    }

    pub fn has_peers(&self) -> bool {
        self.members.len() > 1
    }

    pub fn identity(&self) -> Identity {
        self.identity
    }

    /// Returns the size of the database that would be imported, with its free pages.
    pub fn database_bytes(&self) -> u64 {
        self.source().database.bytes()
    }

    /// Returns the members that the database lists, and that the adoption leaves out.
    pub fn zombies(&self) -> Result<Vec<Member>> {
        let listed = self.source().members()?;
        Ok(membership::zombies(&listed, &self.members_at_base).cloned().collect())
    }

    /// Returns the top of the v2 keyspace, which the adoption leaves out.
    pub fn v2_keys(&self, directory: &DataDir) -> Result<BTreeSet<String>> {
        if self.source().release()? > Release::UpTo3_5 {
            return Ok(BTreeSet::new());
        }
        let last = membership::last_snapshot(self.base.index, directory)?;
        Ok(v2_keys::top_level(&last.v2_store, &last.entries))
    }

    /// Imports the data and replays the log as [`Self::complete`] would, but writes no file. It
    /// holds all of the data in memory.
    pub fn import_in_memory(&self, directory: &DataDir, config: &Config) -> Result<()> {
        let mut backend = Backend::create(Arc::new(Memory::default()), Path::new("memory"))?;
        self.import(&mut backend, Mode::Native, config, directory.log_folder()).map(drop)
    }

    /// Writes this member's files beside etcd's, and calls `open` on them. Only if that succeeds
    /// does it write the marker that makes the adoption final.
    pub fn complete<T, E: From<Error>>(
        self,
        directory: &mut DataDir,
        mode: Mode,
        config: &Config,
        open: impl FnOnce(&DataDir, Identity) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        let (identity, log_folder) = (self.identity, directory.log_folder().to_owned());
        let log = self.log(mode, config, &log_folder)?;
        let fill = |backend: &mut Backend| self.import(backend, mode, config, &log_folder);
        let (imported, opened) = directory
            .create_and_open(identity, log, fill, |directory| open(directory, identity))?;
        if let Some(warning) = imported.warning() {
            warn!("{warning}");
        }
        let members = Vec::from_iter(self.members.iter().map(|member| member.id));
        info!(
            index = self.base.index,
            entries = self.tail.len(),
            members = format_args!("{members:x?}"),
            "adopted etcd's data directory"
        );
        Ok(opened)
    }

    fn source(&self) -> &Source {
        self.received.as_ref().unwrap_or(&self.live)
    }

    /// Fills an empty backend with the state as of the log's commit index.
    fn import(
        &self,
        backend: &mut Backend,
        mode: Mode,
        config: &Config,
        log_folder: &Path,
    ) -> Result<Imported> {
        let imported = self.source().import(backend, &self.members_at_base, self.base, None)?;
        if let Mode::Mixed(state @ MixedState { has_met_etcd: true, .. }) = mode {
            mixed::mark_as_mixed(backend, state)?;
            let apply =
                |machine: &mut Machine, entry: &Entry| machine.replay([entry]).map(|()| None);
            replay(backend, &self.log(mode, config, log_folder)?, apply, log_folder)?;
            return Ok(imported);
        }
        let release = self.source().release()?;
        let apply = |machine: &mut Machine, entry: &Entry| apply_and_check(machine, entry, release);
        replay(backend, &self.log(Mode::Native, config, log_folder)?, apply, log_folder)?;
        if let Mode::Mixed(state) = mode {
            mixed::mark_as_mixed(backend, state)?;
        }
        Ok(imported)
    }

    /// Returns the log with its entries translated or wrapped.
    fn log(&self, mode: Mode, config: &Config, log_folder: &Path) -> Result<Log> {
        let convert = |entry: &EtcdEntry| match mode {
            Mode::Native => translate(entry.clone(), config),
            Mode::Mixed(state) => {
                mixed::wrap(entry.clone(), mixed::settings(config, state.etcd_minor))
                    .ok_or_else(|| unknown_kind(entry.index))
            }
        };
        let entries = self.tail.iter().map(convert).collect::<std::result::Result<_, _>>();
        let entries = entries.map_err(|reason| Error::damaged(log_folder, reason))?;
        Ok(Log { base: self.base, entries, hard_state: self.hard_state })
    }
}

/// Replays the whole log on the imported state, and stores the state as of the commit index. The
/// database alone may not list this member yet, since etcd 3.4 advances its applied index only when
/// a key changes. `apply` describes an entry that etcd may have applied differently.
fn replay(
    backend: &mut Backend,
    log: &Log,
    apply: impl Fn(&mut Machine, &Entry) -> store::Result<Option<&'static str>>,
    log_folder: &Path,
) -> Result<()> {
    let mut machine = Machine::load(backend.reader()?, 0)?;
    for entry in &log.entries {
        let difference =
            apply(&mut machine, entry).map_err(|error| Error::damaged(log_folder, error))?;
        if let Some(description) = difference {
            let reason = format!(
                "entry {} is {description}, which etcd may have applied by other rules than ours; \
                 start etcd again, stop the writers, change any key, and stop etcd with SIGTERM",
                entry.index
            );
            return Err(Error::Unadoptable { path: log_folder.to_owned(), reason });
        }
        if entry.index == log.hard_state.commit {
            backend.commit(&machine.begin_flush())?;
            machine.end_flush(backend.reader()?);
        }
    }
    Ok(())
}

fn applied_index(source: &Source) -> Result<u64> {
    match source.number(schema::META, schema::APPLIED_INDEX)?.unwrap_or(0) {
        index if index < 1 << 62 => Ok(index),
        _ => Err(source.database.damaged("its applied index is malformed")),
    }
}

/// Returns the log's base for a member that stopped before its database's first commit. The members
/// of an initial cluster all begin their logs with the entries that add each of them.
fn end_of_bootstrap(records: &[WalRecord]) -> Position {
    let is_bootstrap = |record: &&WalRecord| matches!(record, WalRecord::Entry(entry) if entry.term == BOOTSTRAP_TERM);
    Position { index: records.iter().filter(is_bootstrap).count() as u64, term: BOOTSTRAP_TERM }
}

/// Opens a leader's snapshot that etcd had logged, and so acknowledged, but not yet installed.
fn uninstalled_snapshot(
    folder: &Path,
    records: &[WalRecord],
    applied: u64,
) -> Result<Option<Source>> {
    let mut files = records.iter().rev().filter_map(|record| match record {
        WalRecord::Snapshot(at) if at.index > applied => {
            Some(folder.join(format!("{:016x}.snap.db", at.index)))
        }
        _ => None,
    });
    files.find(|path| path.exists()).map(|path| Source::open(&path)).transpose()
}

/// Returns the log's base, the entries after it, and the hard state. The term of `applied` may be 0,
/// since etcd 3.4 keeps that only in the log.
fn log_after(
    applied: Position,
    records: Vec<WalRecord>,
) -> std::result::Result<(Position, Vec<EtcdEntry>, HardState), String> {
    let Tail { base_term, entries, hard_state } = Tail::after(applied.index, records)?;
    let base = Position { term: base_term.unwrap_or(applied.term), ..applied };
    let last = entries.last().map_or(base, |last| Position { index: last.index, term: last.term });
    let terms = std::iter::once(base.term).chain(entries.iter().map(|entry| entry.term));
    if applied.index == 0 {
        return Err("etcd's log is empty; let etcd finish joining".into());
    }
    if base.term == 0 || last.term >= 1 << 62 || !terms.is_sorted() {
        return Err(format!("etcd's log does not fit its database at entry {}", applied.index));
    }
    let HardState { term, vote, commit } = hard_state;
    // etcd writes entries before the hard state of their term, and may have stopped in between.
    let (term, vote) = if term < last.term { (last.term, 0) } else { (term, vote) };
    Ok((base, entries, HardState { term, vote, commit: commit.clamp(applied.index, last.index) }))
}
