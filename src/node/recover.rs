//! Opens a member's data after a stop or a crash.
//!
//! This takes two steps. [`inspect`] checks that the log and the backend are consistent, and
//! changes nothing. Only then does [`Inspected::resume`] repair what a crash interrupted.

use chainfire_proto::internal::Identity;

use crate::config::Config;
use crate::server::Recovered;
use crate::storage::backend::Backend;
use crate::storage::wal::{self, Replay};
use crate::storage::{DataDir, Error, Footprint, Result, Scratch, StateFiles};
use crate::store::Machine;

/// A member's data that has been read and found consistent. None of it has been changed yet.
pub struct Inspected {
    pub machine: Machine,
    pub replay: Replay,
    files: StateFiles,
    live: Backend,
    /// A received Raft snapshot whose installation a crash interrupted. If there is one, it holds
    /// the machine's state in place of `live`.
    pub snapshot: Option<Scratch>,
}

pub fn recover(directory: &DataDir, identity: Identity, config: &Config) -> Result<Recovered> {
    let inspected = inspect(directory, identity, config)?;
    directory.finish_creation()?;
    directory.mark_as_used();
    inspected.resume(
        identity,
        wal::Options::with_segments_to_keep(config.max_wals),
        directory.footprint(),
    )
}

pub fn inspect(directory: &DataDir, identity: Identity, config: &Config) -> Result<Inspected> {
    Inspected::read(directory.state_files(), config.value_cache_bytes, |applied| {
        directory.read_log(identity, applied, config.snapshot_catchup_entries)
    })
}

impl Inspected {
    /// Loads the state and reads the log. `read_log` is given the index that the live backend has
    /// applied.
    pub fn read(
        files: StateFiles,
        cache_bytes: u64,
        read_log: impl FnOnce(u64) -> Result<Replay>,
    ) -> Result<Self> {
        let live = files.open_live()?;
        let mut machine = Machine::load(live.reader()?, cache_bytes)?;
        let applied = machine.view().applied.index;
        let replay = read_log(applied)?;

        // A crash between logging a snapshot and installing it leaves the log ahead of the backend.
        let (base, last) = (replay.log.base.index, replay.log.last().index);
        let mut snapshot = if base > applied { files.open_snapshot(base)? } else { None };
        if let Some(snapshot) = &mut snapshot {
            machine = Machine::load(snapshot.engine().reader()?, cache_bytes)?;
        }
        let applied = machine.view().applied;
        if replay.log.term_at(applied.index) != Some(applied.term)
            || replay.log.hard_state.commit > last
        {
            let detail = format!(
                "the log goes from entry {base} to {last}, and does not fit the state at entry {} of term {}",
                applied.index, applied.term
            );
            return Err(Error::damaged(&replay.path(), detail));
        }
        Ok(Self { machine, replay, files, live, snapshot })
    }

    /// Finishes or removes whatever a crash interrupted, and opens the log and the backend for
    /// writing.
    pub fn resume(
        self,
        identity: Identity,
        options: wal::Options,
        footprint: Footprint,
    ) -> Result<Recovered> {
        let Self { machine, replay, files, live, snapshot } = self;
        let backend = snapshot.map_or(Ok(live), Scratch::into_live)?;
        backend.accept()?;
        files.sweep()?;
        let (wal, log) = replay.resume(options)?;
        Ok(Recovered { identity, machine, backend, files, wal, log, footprint })
    }
}

#[cfg(test)]
mod tests {
    use chainfire_proto::internal::{HardState, LogRecord, Position};

    use super::*;
    use crate::storage::Durability;
    use crate::store::{Members, first_batch};

    const IDENTITY: Identity = Identity { member_id: 1, cluster_id: 2 };
    const START: Position = Position { index: 1, term: 1 };
    const SNAPSHOT: Position = Position { index: 50, term: 3 };

    /// Installing a snapshot takes three steps: writing its file, logging it, and making it live.
    #[test]
    fn a_crash_at_any_step_of_an_install_leaves_the_old_state_or_the_new() {
        for (steps, expected) in [(1, START), (2, SNAPSHOT), (3, SNAPSHOT)] {
            let (root, config) = (tempfile::tempdir().unwrap(), Config::from_args(&[]).unwrap());
            let mut directory =
                DataDir::lock(root.path(), None, Durability::Unsynced, None).unwrap();
            let first = first_batch(&Members::default(), START);
            directory
                .create(IDENTITY, wal::Log::at(START), |engine| engine.commit(&first))
                .unwrap();
            let Recovered { files, mut wal, .. } = recover(&directory, IDENTITY, &config).unwrap();

            let mut file = files.scratch("incoming").unwrap();
            file.engine().commit(&first_batch(&Members::default(), SNAPSHOT)).unwrap();
            file.name_as_snapshot(SNAPSHOT.index).unwrap();
            file.keep();
            if steps >= 2 {
                let hard_state = Some(HardState { term: 3, vote: 0, commit: SNAPSHOT.index });
                wal.append(vec![LogRecord {
                    restart: Some(SNAPSHOT),
                    entries: vec![],
                    hard_state,
                }])
                .unwrap();
            }
            if steps >= 3 {
                drop(file.into_live().unwrap())
            } else {
                drop(file)
            }

            for _restart in 0..2 {
                let Recovered { machine, log, .. } =
                    recover(&directory, IDENTITY, &config).unwrap();
                assert_eq!((machine.view().applied, log.last()), (expected, expected));
                assert_eq!(root.path().join("member/state").read_dir().unwrap().count(), 1);
            }
        }
    }
}
