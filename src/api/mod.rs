//! What clients see: etcd's gRPC services, with its checks, its codes and its texts.

mod auth;
mod chainfire;
mod consistency;
mod etcd;
mod events;
mod grpc;
mod http;
mod metrics;
mod pool;
pub mod rpcs;
mod tenancy;
mod traffic_stats;

use std::sync::Arc;

use chainfire_proto::etcdserverpb::ResponseHeader;
use chainfire_proto::internal::command::Kind;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tonic::Status;

pub use self::auth::SetupError;
use self::auth::{Credentials, Logins};
use self::chainfire::inspection::TrafficStats;
use self::grpc::errors as status;
use self::grpc::memory_quota::Budget;
#[cfg(any(test, fuzzing))]
pub use self::http::router::parse_gateway_request;
pub use self::http::router::{Router, Surface};
use self::metrics::ApiMetrics;
use self::pool::FairPool;
use crate::api::grpc::encode::Response;
use crate::config::Config;
use crate::halt::Halt;
use crate::ids::MemberId;
use crate::server::{Applied, Command, Server};
use crate::services::Services;
use crate::store::{Output, ReadMode, View};
use crate::{server, store};

/// etcd measures a request together with its own log entry's header, which takes this much.
const ENTRY_OVERHEAD: usize = 13;

/// How many reads may wait for the disk or compute at once. The rest of the runtime's blocking
/// threads are left for snapshots, passwords and metrics.
const READ_THREADS: usize = 48;
/// One connection may use a thread for each core, within these bounds.
const READ_THREADS_PER_CONNECTION: (usize, usize) = (4, 16);

type Reply<T> = Result<Response<T>, Status>;

/// What the services share.
#[derive(Clone)]
pub struct Api {
    pub config: Arc<Config>,
    pub server: Arc<Server>,
    pub services: Arc<Services>,
    pub traffic_stats: Arc<TrafficStats>,
    pub halt: Halt,
    metrics: Arc<ApiMetrics>,
    /// Ends every stream, so that clients move to another member.
    pub stopping: CancellationToken,
    logins: Arc<Logins>,
    snapshot_turns: Arc<Semaphore>,
    budget: Arc<Budget>,
    read_pool: Arc<FairPool>,
}

/// What the services need from the configuration, checked before the member touches its data.
pub struct Setup {
    logins: Logins,
}

impl Setup {
    pub fn new(config: &Config) -> Result<Self, SetupError> {
        Ok(Self { logins: Logins::new(config)? })
    }
}

impl Api {
    pub fn new(setup: Setup, config: Arc<Config>, server: Arc<Server>, halt: Halt) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let (least, most) = READ_THREADS_PER_CONNECTION;
        Self {
            read_pool: FairPool::new(READ_THREADS, cores.clamp(least, most)),
            budget: Budget::new(config.max_response_bytes_in_flight),
            services: Arc::new(Services::new(server.clone(), halt.clone())),
            traffic_stats: Arc::default(),
            metrics: Arc::new(ApiMetrics::new(&server.metrics.registry)),
            config,
            server,
            halt,
            stopping: CancellationToken::new(),
            logins: Arc::new(setup.logins),
            snapshot_turns: Arc::new(Semaphore::new(etcd::snapshot::CONCURRENT_SNAPSHOTS)),
        }
    }

    /// Whether the caller of a plain HTTP route or of a gRPC method must be known.
    fn is_auth_enabled(&self) -> bool {
        self.server.store.view().auth.is_enabled()
    }

    fn header(&self, revision: i64) -> Option<ResponseHeader> {
        let Server { cluster_id, member_id: MemberId(member_id), .. } = *self.server;
        let raft_term = self.server.raft.leadership().term.0;
        Some(ResponseHeader { cluster_id, member_id, revision, raft_term })
    }

    fn current_header(&self) -> Option<ResponseHeader> {
        self.header(self.server.store.view().revision)
    }

    /// Fills in a header that has only its revision.
    fn complete(&self, header: &mut Option<ResponseHeader>) {
        *header = self.header(header.unwrap_or_default().revision);
    }

    /// Reads on this task if that is quick, and otherwise on a thread that may block.
    async fn read<T: Send + 'static>(
        &self,
        view: Arc<View>,
        read: impl Fn(&View, ReadMode) -> store::Result<T> + Send + 'static,
    ) -> Result<T, Status> {
        match read(&view, ReadMode::NonBlocking) {
            Err(store::Error::WouldBlock) => {
                self.blocking(move || read(&view, ReadMode::Blocking)).await
            }
            result => result.map_err(|error| self.failed_read(error)),
        }
    }

    async fn blocking<T: Send + 'static>(
        &self,
        read: impl FnOnce() -> store::Result<T> + Send + 'static,
    ) -> Result<T, Status> {
        self.read_pool.run(read).await?.map_err(|error| self.failed_read(error))
    }

    /// A member that cannot read its own data stops, and its client goes to another.
    fn failed_read(&self, error: store::Error) -> Status {
        if let store::Error::Refused(refusal) = error {
            return refusal.into();
        }
        self.halt.fail(error);
        server::Error::Stopped.into()
    }

    /// Proposes a client's command, if there is room for it. Its rights are checked as it applies.
    async fn write(&self, credentials: &Credentials, command: Kind) -> Result<Applied, Status> {
        let caller = self.caller(credentials).await?;
        if !self.server.quota.admits(&command) {
            // The alarm stops everyone, so only a write that was allowed may raise it.
            self.server.store.view().access(&caller).command(&command)?;
            return Err(Box::pin(self.server.quota.raise_alarm()).await.into());
        }
        if command.encoded_len() + ENTRY_OVERHEAD > self.config.max_request_bytes {
            return Err(status::request_too_large());
        }
        let scope = &credentials.scope;
        if !scope.is_whole() {
            self.services.check_releases()?;
        }
        let mut applied = self
            .server
            .proposer
            .propose(Command::untyped(scope.confine(command)).by(caller))
            .await?;
        if let Output::Kv(response) = &mut applied.output {
            scope.strip(response);
        }
        Ok(applied)
    }
}
