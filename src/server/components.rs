//! Replication's parts, wired together but not yet running.

use std::sync::Arc;

use chainfire_proto::internal::Identity;
use crossbeam_channel::{Receiver, unbounded};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};

use super::applier::Applier;
use super::flusher::Flusher;
use super::lessor::Lessor;
use super::lessor::expiry::LeaseClock;
use super::metrics::{ApplyMetrics, Metrics};
use super::{Bounds, Consensus, Peers, applier, flusher};
use crate::clock;
use crate::config::Config;
use crate::halt::Halt;
use crate::raft::driver::{ApplyLag, Driver, Event, Seen};
use crate::raft::leader_lease::LeaderLease;
use crate::raft::log_reader::LogReader;
use crate::raft::log_writer::LogWriter;
use crate::raft::replica::Replica;
use crate::raft::{log_reader, log_writer, replica};
use crate::storage::backend::Backend;
use crate::storage::wal::{Log, Wal};
use crate::storage::{Footprint, StateFiles};
use crate::store::Machine;
use crate::watch::Hub;

/// A handler that finds this many requests ahead of it is refused.
const REQUEST_QUEUE: usize = 65_536;

/// A member's data, checked and open.
pub struct Recovered {
    pub identity: Identity,
    pub machine: Machine,
    pub backend: Backend,
    pub files: StateFiles,
    pub wal: Wal,
    pub log: Log,
    pub footprint: Footprint,
}

/// Everything else that the parts depend on.
pub struct Surroundings {
    pub config: Arc<Config>,
    pub bounds: Bounds,
    pub peers: Arc<dyn Peers>,
    /// From the peers, and from whoever runs the log writer.
    pub events: mpsc::Receiver<Event>,
    pub metrics: Arc<Metrics>,
    pub halt: Halt,
    /// The source of all randomness. Different in each run of the process.
    pub nonce: u64,
}

/// Each worker comes with its queue. These hold only entries that the log window holds too, so
/// its bound is theirs.
pub struct Parts {
    pub consensus: Arc<Consensus>,
    pub driver: Driver,
    pub log_writer: (LogWriter, Receiver<log_writer::Job>),
    pub log_reader: (LogReader, Receiver<log_reader::Job>),
    pub applier: (Applier, Receiver<applier::Job>, Receiver<flusher::Report>),
    pub flusher: (Flusher, Receiver<flusher::Job>),
}

impl Parts {
    pub fn assemble(recovered: Recovered, surroundings: Surroundings) -> raft_rs::Result<Self> {
        let Recovered { identity, machine, backend, files, wal, log, footprint } = recovered;
        let Surroundings { config, bounds, peers, events, metrics, halt, nonce } = surroundings;
        let lease = LeaderLease::new(
            identity.member_id,
            config.election_timeout,
            machine.view(),
            clock::now(),
        );
        let settings = replica::Settings {
            id: identity.member_id,
            election_timeout: config.election_timeout.div_duration_f64(config.heartbeat_interval)
                as usize,
            pre_vote: config.pre_vote,
            is_eager: config.initial_election_tick_advance && !lease.is_on(),
            catch_up_entries: config.snapshot_catchup_entries,
            bounds,
            nonce,
        };
        let replica = Replica::new(&settings, log, machine.view())?;
        let hub = Arc::new(Hub::new(machine.view().clone()));
        let lease_clock =
            Arc::new(Mutex::new(LeaseClock::new(config.election_timeout, clock::now())));
        let state_changed = Arc::new(Notify::new());
        let (to_driver, requests) = mpsc::channel(REQUEST_QUEUE);
        let (to_log_writer, log_jobs) = unbounded();
        let (to_log_reader, read_jobs) = unbounded();
        let (to_applier, applier_jobs) = unbounded();
        let (to_flusher, flusher_jobs) = unbounded();
        let (from_flusher, reports) = unbounded();

        let consensus = Arc::new(Consensus {
            member_id: identity.member_id,
            cluster_id: identity.cluster_id,
            hub: hub.clone(),
            config: config.clone(),
            metrics: metrics.clone(),
            footprint,
            halt,
            status: Arc::default(),
            requests: to_driver,
            applier: to_applier.clone(),
            peers: peers.clone(),
            lessor: Lessor::new(lease_clock.clone()),
            next_request: nonce.into(),
            fresh_as_of: Mutex::default(),
            desks: Mutex::default(),
        });
        let driver = Driver {
            id: identity.member_id,
            replica,
            lease,
            tick: config.heartbeat_interval,
            requests,
            events,
            state_changed: state_changed.clone(),
            status: consensus.status.clone(),
            hub: hub.clone(),
            peers,
            log_writer: to_log_writer,
            log_reader: to_log_reader,
            applier: to_applier,
            apply_lag: ApplyLag::new(bounds.unapplied),
            halt: consensus.halt.clone(),
            metrics: metrics.clone(),
            is_alone: false,
            seen: Seen::of(&hub.view()),
            accepted: None,
        };
        let applier = Applier {
            machine,
            metrics: ApplyMetrics::new(metrics.clone(), config.warning_apply_duration),
            config,
            bounds,
            hub,
            lease_clock,
            flusher: to_flusher,
            driver: state_changed,
            pending: Default::default(),
        };
        let flusher =
            Flusher::new(backend, files, bounds.copy_slice, from_flusher, metrics.clone());
        let log_reader = LogReader { reader: wal.reader(), batch_bytes: bounds.in_flight / 8 + 1 };
        Ok(Self {
            consensus,
            driver,
            log_writer: (LogWriter { wal, metrics }, log_jobs),
            log_reader: (log_reader, read_jobs),
            applier: (applier, applier_jobs, reports),
            flusher: (flusher, flusher_jobs),
        })
    }
}
