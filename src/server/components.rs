//! Wiring a member's components together. [`threads`](super::threads) or the simulation runs them.

use std::sync::Arc;

use chainfire_proto::internal::Identity;
use crossbeam_channel::{Receiver, Sender, unbounded};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};

use super::applier::{self, Applier};
use super::apply_metrics::ApplyMetrics;
use super::compaction::Compactor;
use super::corruption::CorruptionChecker;
use super::divergence::Divergence;
use super::expiry_queue::ExpiryQueue;
use super::flusher::{self, Flusher};
use super::handles::Server;
use super::leader_client::LeaderClient;
use super::leader_handler::LeaderHandler;
use super::lessor::Lessor;
use super::limits::Limits;
use super::membership::MembershipManager;
use super::metrics::Metrics;
use super::peer_client::PeerRequests;
use super::proposer::Proposer;
use super::quota::StorageQuota;
use super::reads::Reads;
use super::scrape::Scraper;
use super::service_calls::ServiceCalls;
use super::snapshot::SnapshotReceiver;
use super::space::Space;
use super::state_machine::{ApplierHandle, RaftGroup, applied_state};
use super::status::StatusReporter;
use crate::audit::AuditLog;
use crate::clock;
use crate::config::Config;
use crate::halt::Halt;
use crate::ids::MemberId;
use crate::raft::log_reader::{self, LogReader};
use crate::raft::log_writer::{self, LogWriter};
use crate::raft::{self, Driver};
use crate::storage::backend::Backend;
use crate::storage::wal::{self, Log, Wal};
use crate::storage::{Footprint, StateFiles};
use crate::store::{Machine, Store};
use crate::watch::Hub;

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

/// Everything that a member depends on, apart from its data.
pub struct Deps {
    pub config: Arc<Config>,
    /// It must hold the view of the recovered data.
    pub store: Arc<Store>,
    pub limits: Limits,
    pub raft_peers: Arc<dyn raft::Peers>,
    pub peer_client: Arc<dyn PeerRequests>,
    pub metrics: Arc<Metrics>,
    pub audit_log: Option<Arc<AuditLog>>,
    pub halt: Halt,
    /// The source of all randomness. It must differ in each run of the process.
    pub seed: u64,
}

/// A member that is not yet running. Each worker comes with the queues that it reads. Those need no
/// bound, since they hold only entries that the log cache holds too.
pub struct Components {
    pub server: Arc<Server>,
    pub driver: Driver<ApplierHandle>,
    pub log_writer: (LogWriter, Receiver<log_writer::Job>),
    pub log_reader: (LogReader, Receiver<log_reader::Job>),
    pub applier: (Applier, Receiver<applier::Job>, Receiver<flusher::Report>),
    pub flusher: (Flusher, Receiver<flusher::Job>),
    /// Send [`applier::Job::Stop`] here once the driver has stopped.
    pub to_applier: Sender<applier::Job>,
}

impl Components {
    /// `events` come from the peers, and from whoever runs the log writer and the log reader.
    pub fn new(
        recovered: Recovered,
        deps: &Deps,
        events: mpsc::Receiver<raft::Event>,
    ) -> raft_rs::Result<Self> {
        let Recovered { identity, machine, backend, files, wal, log, footprint } = recovered;
        let Deps { config, store, limits, metrics, .. } = deps;
        let log_on_disk = wal.reader();
        let wake_driver = Arc::new(Notify::new());
        let (to_applier, applier_jobs) = unbounded();
        let (to_flusher, flusher_jobs) = unbounded();
        let (from_flusher, flusher_reports) = unbounded();

        let raft::Components { group, driver, log_writer, log_reader } =
            raft::Components::new(raft::Deps {
                member_id: MemberId(identity.member_id),
                config,
                limits: limits.raft,
                wal,
                log,
                state_machine: ApplierHandle { store: store.clone(), applier: to_applier.clone() },
                applied: applied_state(machine.view()),
                wake_driver: wake_driver.clone(),
                peers: deps.raft_peers.clone(),
                events,
                metrics: metrics.raft.clone(),
                halt: deps.halt.clone(),
                seed: deps.seed,
            })?;
        let snapshots = Arc::new(SnapshotReceiver::new(files.clone(), config.value_cache_bytes));
        let server =
            handles(identity, group, log_on_disk, footprint, snapshots, to_applier.clone(), deps);
        let applier = Applier {
            machine,
            config: config.clone(),
            limits: *limits,
            store: server.store.clone(),
            hub: server.hub.clone(),
            metrics: ApplyMetrics::new(metrics.clone(), config.warning_apply_duration),
            expiry_queue: server.lessor.expiry_queue.clone(),
            flusher: to_flusher,
            wake_driver,
            audit_log: deps.audit_log.clone(),
            pending: Default::default(),
        };
        let flusher =
            Flusher::new(backend, files, limits.copy_slice, from_flusher, metrics.clone());
        Ok(Self {
            server: Arc::new(server),
            driver,
            log_writer,
            log_reader,
            applier: (applier, applier_jobs, flusher_reports),
            flusher: (flusher, flusher_jobs),
            to_applier,
        })
    }
}

/// Builds a struct in which each field before the `;` is a clone of the variable of that name.
macro_rules! wire {
    ($name:ident { $($shared:ident),* $(; $($field:ident: $value:expr),* $(,)?)? }) => {
        $name { $($shared: $shared.clone(),)* $($($field: $value,)*)? }
    };
}

/// Creates the handles. Each uses only those created before it.
fn handles(
    identity: Identity,
    raft: RaftGroup,
    log: wal::Reader,
    footprint: Footprint,
    snapshots: Arc<SnapshotReceiver>,
    applier: Sender<applier::Job>,
    deps: &Deps,
) -> Server {
    let Deps { config, store, peer_client: peers, metrics, halt, seed, .. } = deps;
    let (raft, footprint) = (Arc::new(raft), Arc::new(footprint));
    let hub = Arc::new(Hub::new(store.clone()));
    let proposer = Arc::new(Proposer::new(
        config.clone(),
        store.clone(),
        raft.clone(),
        *seed,
        metrics.clone(),
    ));
    let leader = Arc::new(wire!(LeaderClient { config, raft, peers }));
    let quota = Arc::new(wire!(StorageQuota { config, store, raft, proposer }));
    let reads = Arc::new(wire!(Reads {
        config, store, raft, proposer, metrics;
        current_as_of: Mutex::default(),
    }));
    let lessor = Arc::new(wire!(Lessor {
        config, store, raft, proposer, reads, leader, metrics;
        expiry_queue: Arc::new(Mutex::new(ExpiryQueue::new(config.election_timeout, clock::now()))),
        unapplied: Default::default(),
        removing_checkpoints: Default::default(),
    }));
    let membership =
        Arc::new(wire!(MembershipManager { config, store, raft, proposer, reads, leader }));
    let service_calls = Arc::new(wire!(ServiceCalls { raft, leader; handlers: Mutex::default() }));
    let divergence = Arc::new(wire!(Divergence {
        store, raft;
        has_diverged: Default::default(),
        verified_revision: Default::default(),
    }));
    Server {
        member_id: raft.member_id(),
        cluster_id: identity.cluster_id,
        corruption: wire!(CorruptionChecker { config, store, raft, proposer, peers, halt }),
        compactor: wire!(Compactor { config, store, raft, proposer, halt }),
        space: Arc::new(wire!(Space { config, store, footprint, snapshots, applier })),
        leader_handler: wire!(LeaderHandler { lessor, membership, service_calls }),
        status: Arc::new(wire!(StatusReporter {
            config,
            store,
            raft,
            quota,
            divergence,
            peers,
            footprint,
            metrics;
            archive: Mutex::default(),
        })),
        scraper: Arc::new(wire!(Scraper { config, store, hub, raft, footprint, metrics })),
        metrics: metrics.clone(),
        store: store.clone(),
        divergence,
        log,
        audit_log: deps.audit_log.clone(),
        hub,
        raft,
        proposer,
        reads,
        lessor,
        quota,
        membership,
        service_calls,
    }
}
