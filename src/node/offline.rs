//! The operations on a member that is not running: verify, dump, save, restore and rollback.
//!
//! Each locks the data directory, so it fails if the member is running.

use std::collections::BTreeMap;
use std::io::BufWriter;
use std::path::Path;
use std::sync::Arc;

use chainfire_proto::internal::{Entry, Identity, Position};

use super::history::History;
use super::recover::{self, Inspected};
use super::{Error, bootstrap, setup};
use crate::archive::{self, Restored};
use crate::config::Config;
use crate::etcd::{Advance, Export, Imported, Minor, Source, Status};
use crate::storage::PendingFile;
use crate::storage::wal::{Log, Replay};
use crate::storage::{self, DataDir, DirContents};
use crate::{etcd, progress, store};

/// What [`verify`] found in an undamaged data directory.
pub struct Verified {
    pub identity: Identity,
    /// The state as of the last entry that is known to be committed.
    pub state: store::View,
    pub hash: store::KvHash,
    pub last_entry: Position,
}

/// Reads and checks every byte that the member could use, and changes no data.
pub fn verify(config: &Config) -> Result<Verified, Error> {
    let (directory, identity) = open(config)?;
    let progress = progress::spinner("1/3 Checking the backend");
    directory.state_files().open_live()?.verify()?;
    progress.set_message("2/3 Checking the log");
    directory.read_whole_log(identity)?;
    let Inspected { mut machine, replay: Replay { log, .. }, .. } =
        recover::inspect(&directory, identity, config)?;
    machine.replay(log.entries.iter().filter(|entry| entry.index <= log.hard_state.commit))?;
    let state = machine.view().clone();
    progress.set_message("3/3 Reading every value");
    // The hash follows etcd's rules, which skip some values that can still be read. So every value
    // is read here.
    state.for_each_retained(|_, version| {
        state.value(&version, store::ReadMode::Blocking).map(drop)
    })?;
    let hash = state.hash_kv(store::Revision(0))?;
    Ok(Verified { identity, state, hash, last_entry: log.last() })
}

/// Returns the entries that these members of one cluster know to be committed, merged and in order.
///
/// Each comes with the last revision that it made, unless it made none, or that has been compacted.
pub fn committed_entries(
    members: &[Config],
    allow_gaps: bool,
) -> Result<Vec<(Option<i64>, Entry)>, Error> {
    let (mut history, mut revisions) = (History::default(), BTreeMap::new());
    for config in members {
        let (directory, identity) = open(config)?;
        let mut logs = directory.read_whole_log(identity)?;
        // The commit index in the log can be behind the applied index, because it is written only
        // together with other records.
        let applied = store::applied(&directory.state_files().open_live()?.reader()?)?;
        // The log is still worth reading if the backend is too damaged to give the revisions.
        revisions.extend(revisions_by_entry(&directory, identity, config).unwrap_or_default());
        if let Some(Log { hard_state, .. }) = logs.last_mut() {
            hard_state.commit = hard_state.commit.max(applied.index);
        }
        history
            .add(identity.cluster_id, logs)
            .map_err(|problem| Error::Halted(format!("{:?} {problem}", config.data_dir)))?;
    }
    let entries = history.into_entries(allow_gaps).map_err(Error::Halted)?.into_iter();
    Ok(entries.map(|entry| (revisions.remove(&entry.index), entry)).collect())
}

/// Returns the index of the entry that made each revision since the last compaction, with that
/// revision.
fn revisions_by_entry(
    directory: &DataDir,
    identity: Identity,
    config: &Config,
) -> Result<Vec<(u64, i64)>, Error> {
    let Inspected { mut machine, replay: Replay { log, .. }, .. } =
        recover::inspect(directory, identity, config)?;
    let (view, mut made) = (machine.view(), Vec::new());
    for revision in view.compact_revision.0.max(1)..=view.revision.0 {
        made.extend(
            view.entry_of_revision(store::Revision(revision))?.map(|index| (index, revision)),
        );
    }
    for entry in log.entries.iter().filter(|entry| entry.index <= log.hard_state.commit) {
        let before = machine.view().revision;
        // The dump goes on past an entry that cannot be applied, since it may be what is looked for.
        if machine.replay([entry]).is_err() {
            break;
        }
        made.extend(
            (machine.view().revision > before).then(|| (entry.index, machine.view().revision.0)),
        );
    }
    Ok(made)
}

/// Writes a snapshot of a stopped or crashed member, and changes no data in its directory.
///
/// The snapshot includes the member's whole log, because the uncommitted tail may hold acknowledged
/// writes.
pub fn save(config: &Config, path: &Path, release: Minor) -> Result<Status, Error> {
    let (directory, identity) = open(config)?;
    let progress = progress::spinner("Loading the member");
    let Inspected { mut machine, replay, .. } = recover::inspect(&directory, identity, config)?;
    machine.replay(&replay.log.entries)?;
    let export = Export::for_release(Arc::new(machine.view().clone()), release)?;
    drop(progress);
    Ok(etcd::save(&export, path)?)
}

/// Turns a stopped member back into an etcd member, and returns the release of etcd that can start on
/// its directory. Returns `None` if the directory is etcd's already.
pub fn roll_back(config: &Config) -> Result<Option<Minor>, Error> {
    let directory = setup::lock_directory(config, None)?;
    if let DirContents::Etcd = directory.contents()? {
        directory.finish_return_to_etcd()?;
        return Ok(None);
    }
    let identity = identity_in(&directory, config)?;
    directory.finish_creation()?;
    let progress = progress::spinner("Loading the member");
    let inspected = recover::inspect(&directory, identity, config)?;
    drop(progress);
    let view = inspected.machine.view().clone();
    Ok(Some(etcd::mixed::roll_back(&directory, identity, view, &inspected.replay.log)?))
}

/// Creates one initial member of a new cluster from a snapshot.
pub fn restore(
    config: &Config,
    path: &Path,
    check_hash: bool,
    advance: &Advance,
) -> Result<Imported, Error> {
    restore_from(config, advance, || {
        let source = Source::open(path)?;
        if check_hash {
            source.check_trailer(true)?;
        }
        Ok(source)
    })
}

/// Creates one initial member of a new cluster from the state that an archive gives. The state passes
/// through a snapshot, so the result is that of any other restore.
pub fn restore_archived(
    config: &Config,
    advance: &Advance,
    replay: impl FnOnce(&Path) -> Result<Restored, archive::Error>,
) -> Result<Imported, Error> {
    restore_from(config, advance, || {
        let absolute = std::path::absolute(&config.data_dir)?;
        let scratch = absolute.ancestors().find(|folder| folder.is_dir()).unwrap_or(&absolute);
        let restored = replay(scratch)?;
        let export = Export::of(restored.view.clone())?;
        let file = PendingFile::create(&scratch.join(".chainfire-snapshot"), ".part")?;
        let progress = progress::bytes("Writing the state", export.bytes());
        export.write(BufWriter::with_capacity(1 << 20, progress.wrap_write(file.file())))?;
        Ok(Source::open(file.path())?)
    })
}

fn restore_from(
    config: &Config,
    advance: &Advance,
    source: impl FnOnce() -> Result<Source, Error>,
) -> Result<Imported, Error> {
    let (identity, members) = setup::runtime()?.block_on(bootstrap::initial_cluster(config))?;
    let mut directory = setup::lock_directory(config, None)?;
    if !matches!(directory.contents()?, DirContents::Empty) {
        return Err(Error::Halted(format!("data-dir {:?} is not empty", config.data_dir)));
    }
    let source = source()?;
    // The log starts where etcdutl starts it, so that members restored by either tool agree.
    let start = Position { index: members.len() as u64, term: 1 };
    Ok(directory.create(identity, Log::at(start), |engine| {
        source.import(engine, &members, start, Some(advance))
    })?)
}

fn open(config: &Config) -> storage::Result<(DataDir, Identity)> {
    let directory = setup::lock_directory(config, None)?;
    identity_in(&directory, config).map(|identity| (directory, identity))
}

fn identity_in(directory: &DataDir, config: &Config) -> storage::Result<Identity> {
    let DirContents::Member(identity) = directory.contents()? else {
        let expected = "a Chainfire member's data directory";
        return Err(storage::Error::Unrecognised { path: config.data_dir.clone(), expected });
    };
    Ok(identity)
}
