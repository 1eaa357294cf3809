//! The parts that the services share.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::auth::{Authorizer, Login, Passwords, TokenProvider};
use super::client_proposer::ClientProposer;
use super::events::EventSource;
use super::grpc::{ResponseEncoder, StreamTerminator};
use super::member::LocalMember;
use super::pool::FairPool;
use super::reader::Reader;
use super::traffic_stats::TrafficStats;
use crate::config::Config;
use crate::halt::Halt;
use crate::metrics::Registry;
use crate::server::Server;
use crate::services::Services;

/// What gRPC may add to the largest request, as etcd counts it.
const MESSAGE_OVERHEAD: usize = 512 << 10;
/// How many reads may wait for the disk or compute at once. The rest of the runtime's blocking
/// threads are left for snapshots, passwords and metrics.
const READ_THREADS: usize = 48;
/// One connection may use one read thread for each core, within these two bounds.
const MIN_READ_THREADS_PER_CONNECTION: usize = 4;
const MAX_READ_THREADS_PER_CONNECTION: usize = 16;

/// What the API needs from the rest of the member.
#[derive(Clone)]
pub struct Deps {
    pub config: Arc<Config>,
    pub server: Arc<Server>,
    pub services: Arc<Services>,
    pub traffic_stats: Arc<TrafficStats>,
    pub halt: Halt,
    /// Cancelling this ends every open-ended stream, so that clients move to another member.
    pub stopping: CancellationToken,
}

/// A bundle that exists only at start-up. Each service's constructor clones the parts that the
/// service needs, and no handler sees the bundle.
pub struct Components {
    pub config: Arc<Config>,
    pub server: Arc<Server>,
    pub services: Arc<Services>,
    pub traffic_stats: Arc<TrafficStats>,
    pub stopping: CancellationToken,
    /// The size limit of one request message, and of one fragment of a watch response.
    pub max_message_bytes: usize,
    pub registry: Registry,
    pub member: Arc<LocalMember>,
    pub authorizer: Arc<Authorizer>,
    pub login: Arc<Login>,
    pub reader: Arc<Reader>,
    pub proposer: Arc<ClientProposer>,
    pub events: Arc<EventSource>,
    pub encoder: Arc<ResponseEncoder>,
    pub streams: Arc<StreamTerminator>,
}

impl Components {
    pub fn new(deps: Deps, tokens: TokenProvider, passwords: Passwords, cores: usize) -> Self {
        let Deps { config, server, services, traffic_stats, halt, stopping } = deps;
        let max_message_bytes = config.max_request_bytes.saturating_add(MESSAGE_OVERHEAD);
        let (registry, tokens) = (Registry::default(), Arc::new(tokens));
        let threads_per_connection =
            cores.clamp(MIN_READ_THREADS_PER_CONNECTION, MAX_READ_THREADS_PER_CONNECTION);
        let pool = FairPool::new(READ_THREADS, threads_per_connection);
        let reader = Arc::new(Reader::new(pool.clone(), halt));
        let authorizer =
            Arc::new(Authorizer::new(&config, &server, tokens.clone(), reader.clone()));
        let quota_bytes = config.max_response_bytes_in_flight;
        Self {
            member: Arc::new(LocalMember::new(&server)),
            login: Arc::new(Login::new(&server, tokens, passwords)),
            proposer: Arc::new(ClientProposer::new(&config, &server, authorizer.clone())),
            events: Arc::new(EventSource::new(&config, &server, reader.clone())),
            encoder: Arc::new(ResponseEncoder::new(
                quota_bytes,
                max_message_bytes,
                cores,
                pool,
                &registry,
            )),
            streams: Arc::new(StreamTerminator::new(&config, &server, stopping.clone(), &registry)),
            config,
            server,
            services,
            traffic_stats,
            stopping,
            max_message_bytes,
            registry,
            authorizer,
            reader,
        }
    }
}
