//! Wiring a group's components together. The caller decides which threads run them.

use std::sync::Arc;

use crossbeam_channel::{Receiver, unbounded};
use tokio::sync::{Notify, mpsc};

use super::driver::{ApplyLag, Driver};
use super::group::Group;
use super::inputs::Event;
use super::leader_lease::LeaderLease;
use super::limits::Limits;
use super::log_reader::{self, LogReader};
use super::log_writer::{self, LogWriter};
use super::metrics::Metrics;
use super::peers::Peers;
use super::replica::{Replica, Settings};
use super::state_machine::{AppliedState, StateMachine};
use crate::clock;
use crate::config::Config;
use crate::halt::Halt;
use crate::ids::MemberId;
use crate::storage::wal::{Log, Wal};

/// A request that finds this many others ahead of it is refused.
const REQUEST_QUEUE: usize = 65_536;

/// Everything that a group depends on.
pub struct Deps<'a, S> {
    pub member_id: MemberId,
    pub config: &'a Config,
    pub limits: Limits,
    pub wal: Wal,
    /// What recovery read from `wal`. It must hold the entry that `applied` ends with.
    pub log: Log,
    pub state_machine: S,
    /// The state that recovery loaded, all of which is flushed.
    pub applied: AppliedState,
    /// The state machine notifies this when it has flushed, or when its members have changed.
    pub wake_driver: Arc<Notify>,
    pub peers: Arc<dyn Peers>,
    /// The events from `peers`, and from whoever runs the log writer and the log reader.
    pub events: mpsc::Receiver<Event>,
    pub metrics: Arc<Metrics>,
    pub halt: Halt,
    /// The source of all randomness. It must differ in each run of the process.
    pub seed: u64,
}

/// A group that is not yet running. The log writer and the log reader each come with their queue
/// of jobs. Those queues need no bound: they hold only entries that the log cache holds too.
pub struct Components<S: StateMachine> {
    pub group: Group<S>,
    pub driver: Driver<S>,
    pub log_writer: (LogWriter, Receiver<log_writer::Job>),
    pub log_reader: (LogReader, Receiver<log_reader::Job>),
}

impl<S: StateMachine> Components<S> {
    pub fn new(deps: Deps<S>) -> raft_rs::Result<Self> {
        let Deps { member_id, config, limits, wal, applied, peers, metrics, .. } = deps;
        let lease = LeaderLease::new(member_id, config.election_timeout, &applied, clock::now());
        let election_ticks = config.election_timeout.div_duration_f64(config.heartbeat_interval);
        let settings = Settings {
            id: member_id.0,
            election_ticks: election_ticks as usize,
            pre_vote: config.pre_vote,
            initial_election_tick_advance: config.initial_election_tick_advance && !lease.is_on(),
            catch_up_entries: config.snapshot_catchup_entries,
            limits,
            seed: deps.seed,
        };
        let (to_driver, requests) = mpsc::channel(REQUEST_QUEUE);
        let (to_log_writer, write_jobs) = unbounded();
        let (to_log_reader, read_jobs) = unbounded();

        let group =
            Group { member_id, status: Arc::default(), requests: to_driver, peers: peers.clone() };
        let driver = Driver {
            member_id,
            replica: Replica::new(&settings, deps.log, &applied)?,
            leader_lease: lease,
            tick_interval: config.heartbeat_interval,
            requests,
            events: deps.events,
            wake_driver: deps.wake_driver,
            status: group.status.clone(),
            state_machine: deps.state_machine,
            peers,
            log_writer: to_log_writer,
            log_reader: to_log_reader,
            apply_lag: ApplyLag::new(limits.max_unapplied_entries),
            halt: deps.halt,
            metrics: metrics.clone(),
            is_only_member: false,
            applied,
            accepted_snapshot: None,
        };
        let log_reader =
            LogReader { reader: wal.reader(), batch_bytes: limits.max_inflight_bytes / 8 + 1 };
        Ok(Self {
            group,
            driver,
            log_writer: (LogWriter { wal, metrics }, write_jobs),
            log_reader: (log_reader, read_jobs),
        })
    }
}
