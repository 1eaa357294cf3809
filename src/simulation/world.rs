//! The state of one run: its settings, hosts, network and oracle.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::internal::{Member, Membership, MixedState, Position};

use super::host::Host;
use super::network::Network;
use super::oracle::Oracle;
use super::{clock, executor, random};
use crate::config::Config;
use crate::raft;
use crate::server::{Limits, Metrics};
use crate::storage::wal;
use crate::store::Members;

/// The position at which the initial members start.
pub const INITIAL_POSITION: Position = Position { index: 1, term: 1 };

thread_local! {
    static WORLD: RefCell<Option<Rc<World>>> = RefCell::default();
    static EVENT_COUNTS: RefCell<EventCounts> = RefCell::default();
}

/// How often each noteworthy thing has happened.
pub type EventCounts = BTreeMap<&'static str, u64>;

pub struct Setup {
    pub initial_members: u64,
    pub config: Config,
    pub limits: Limits,
    pub log: wal::Options,
    /// Present if the cluster begins in the mixed mode.
    pub mixed: Option<MixedState>,
}

pub struct World {
    pub config: Arc<Config>,
    pub limits: Limits,
    pub log: wal::Options,
    /// Present if the cluster began in the mixed mode.
    pub mixed: Option<MixedState>,
    pub metrics: Arc<Metrics>,
    pub hosts: RefCell<BTreeMap<u64, Rc<Host>>>,
    pub network: RefCell<Network>,
    pub oracle: RefCell<Oracle>,
    /// Once it is set, no new fault or request begins.
    pub faults_ended: Cell<bool>,
}

/// A summary that is equal for two runs only if they went the same way.
#[derive(Debug, PartialEq)]
pub struct Outcome {
    pub schedule: u64,
    pub history: u32,
    pub event_counts: EventCounts,
}

/// Starts a cluster, and runs `script` beside it.
pub fn run(
    seed: u64,
    setup: impl FnOnce() -> Setup,
    script: impl AsyncFnOnce() + 'static,
) -> Outcome {
    random::seed(seed);
    EVENT_COUNTS.take();
    let Setup { initial_members, config, limits, log, mixed } = setup();
    tracing::info!(initial_members, ?limits, pre_vote = config.pre_vote, ?config.election_timeout, ?mixed, "setup");
    let members = (1..=initial_members).map(|id| Member { id, ..Default::default() }).collect();
    let members = Members::from(Membership { members, removed: Vec::new() });
    let hosts = (1..=initial_members)
        .map(|id| (id, Host::new(id, &members, INITIAL_POSITION, mixed)))
        .collect();
    WORLD.set(Some(Rc::new(World {
        config: Arc::new(config),
        limits,
        log,
        mixed,
        metrics: Arc::new(Metrics::new()),
        hosts: RefCell::new(hosts),
        network: RefCell::default(),
        oracle: RefCell::new(Oracle::new(members, mixed)),
        faults_ended: Cell::new(false),
    })));
    let _end = End;
    let schedule = executor::run(async {
        world().hosts().iter().for_each(|host| host.start_after(random::millis(0..100)));
        script().await;
    });
    let history = world().oracle.borrow().fingerprint();
    Outcome { schedule, history, event_counts: EVENT_COUNTS.take() }
}

/// Drops the world even after a panic. At the thread's exit that would abort the process, and hide
/// the check that failed.
struct End;

impl Drop for End {
    fn drop(&mut self) {
        WORLD.take();
    }
}

/// The run that this thread is in.
pub fn world() -> Rc<World> {
    WORLD.with_borrow(|world| world.clone().expect("a run is under way"))
}

pub fn count(what: &'static str) {
    EVENT_COUNTS.with_borrow_mut(|event_counts| *event_counts.entry(what).or_default() += 1);
}

pub fn counted(what: &str) -> u64 {
    EVENT_COUNTS.with_borrow(|event_counts| event_counts.get(what).copied().unwrap_or(0))
}

/// Waits for something that a cluster without faults must soon bring about.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = clock::now() + Duration::from_secs(60);
    while !holds().await {
        assert!(clock::now() < deadline, "progress: waited a minute until {what}");
        clock::sleep(Duration::from_millis(100)).await;
    }
}

impl World {
    pub fn host(&self, id: u64) -> Option<Rc<Host>> {
        self.hosts.borrow().get(&id).cloned()
    }

    /// Returns the hosts, except those whose member has left.
    pub fn hosts(&self) -> Vec<Rc<Host>> {
        self.hosts.borrow().values().filter(|host| !host.has_left()).cloned().collect()
    }

    /// Returns a host that serves clients. It may be paused, or cut off.
    pub fn any_server(&self) -> Option<Rc<Host>> {
        random::any(self.hosts().into_iter().filter(|host| host.is_serving()))
    }

    /// Returns the host with the latest term, among those that believe that they are the leader.
    pub fn leader(&self) -> Option<Rc<Host>> {
        let term = |host: &Host| {
            let server = &host.running()?.server;
            server.raft.is_leader().then(|| server.raft.leadership().term)
        };
        self.hosts().into_iter().filter(|host| term(host).is_some()).max_by_key(|host| term(host))
    }
}

impl Setup {
    /// etcd's timeouts, and the bounds that ship.
    pub fn ordinary(initial_members: u64) -> Self {
        let config = Config {
            heartbeat_interval: Duration::from_millis(100),
            election_timeout: Duration::from_secs(1),
            initial_election_tick_advance: true,
            pre_vote: true,
            snapshot_catchup_entries: 5000,
            max_learners: 2,
            quota_backend_bytes: -1,
            backend_batch_interval: Duration::from_millis(100),
            backend_batch_limit: 10_000,
            compaction_batch_limit: 1000,
            // What a full cache evicts depends on a random hash, so it holds all or nothing.
            value_cache_bytes: 16 << 20,
            ..Config::default()
        };
        let log = wal::Options { segment_bytes: 32 << 10, segments_to_keep: 5 };
        Self { initial_members, config, limits: Limits::DEFAULT, log, mixed: None }
    }

    /// Settings so small that a few hundred writes reach every limit.
    pub fn random() -> Self {
        use random::{percent, pick};
        let Self { initial_members, config, mut limits, .. } =
            Self::ordinary(pick(&[1, 2, 3, 3, 3, 3, 5]));
        let config = Config {
            election_timeout: Duration::from_millis(pick(&[500, 500, 1000])),
            initial_election_tick_advance: percent(80),
            pre_vote: percent(80),
            snapshot_catchup_entries: pick(&[0, 3, 20, 5000]),
            strict_reconfig_check: percent(20),
            backend_batch_interval: Duration::from_millis(pick(&[20, 300, 2000])),
            compaction_batch_limit: pick(&[3, 1000]),
            value_cache_bytes: pick(&[0, config.value_cache_bytes]),
            ..config
        };
        if percent(50) {
            let cache = pick(&[2000, 20_000]);
            let raft = raft::Limits {
                max_size_per_msg: pick(&[1, 500]),
                max_inflight_bytes: pick(&[1, 2000, 20_000]),
                max_log_cache_bytes: pick(&[0, cache]),
                max_log_bytes_for_inactive_follower: pick(&[5000, 1 << 20]),
                max_log_bytes_for_lagging_follower: pick(&[5000, 1 << 20]),
                max_unapplied_entries: pick(&[5, 5000]),
                max_unflushed_bytes: 2 * cache,
                unflushed_bytes_to_delay_catch_up: pick(&[1000, 4000]),
            };
            limits = Limits {
                raft,
                flush: 1000,
                unflushed: raft.unflushed_bytes_to_delay_catch_up,
                copy_slice: 500,
            };
        }
        let log = wal::Options {
            segment_bytes: pick(&[4, 16]) << 10,
            segments_to_keep: pick(&[1, 1, 3]),
        };
        Self { initial_members, config, limits, log, mixed: None }
    }

    /// Makes the cluster begin in the mixed mode. Unless it has met etcd, it finalizes by itself.
    pub fn beside_etcd(self, has_met_etcd: bool) -> Self {
        let etcd_minor = random::pick(&[5, 6, 7]);
        Self { mixed: Some(MixedState { etcd_minor, has_met_etcd, prepared_index: 0 }), ..self }
    }
}
