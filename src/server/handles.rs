//! The handles on a running member.

use std::sync::Arc;

use super::compaction::Compactor;
use super::corruption::CorruptionChecker;
use super::divergence::Divergence;
use super::leader_handler::LeaderHandler;
use super::lessor::Lessor;
use super::membership::MembershipManager;
use super::metrics::Metrics;
use super::proposer::Proposer;
use super::quota::StorageQuota;
use super::reads::Reads;
use super::scrape::Scraper;
use super::service_calls::ServiceCalls;
use super::space::Space;
use super::state_machine::RaftGroup;
use super::status::StatusReporter;
use crate::audit::AuditLog;
use crate::ids::MemberId;
use crate::storage::wal;
use crate::store::Store;
use crate::watch::Hub;

/// One handle for each job of a member. It has no behaviour of its own: whoever is wired up from it
/// keeps only the handles that it needs.
pub struct Server {
    pub member_id: MemberId,
    pub cluster_id: u64,
    pub store: Arc<Store>,
    pub hub: Arc<Hub>,
    pub raft: Arc<RaftGroup>,
    /// The log on disk. Fork it in order to read.
    pub log: wal::Reader,
    pub audit_log: Option<Arc<AuditLog>>,
    pub proposer: Arc<Proposer>,
    pub reads: Arc<Reads>,
    pub lessor: Arc<Lessor>,
    pub quota: Arc<StorageQuota>,
    pub membership: Arc<MembershipManager>,
    pub corruption: CorruptionChecker,
    pub divergence: Arc<Divergence>,
    pub compactor: Compactor,
    pub space: Arc<Space>,
    pub service_calls: Arc<ServiceCalls>,
    pub leader_handler: LeaderHandler,
    pub status: Arc<StatusReporter>,
    pub metrics: Arc<Metrics>,
    pub scraper: Arc<Scraper>,
}
