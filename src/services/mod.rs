//! Chainfire's own services: timestamps and ids, regions, file-system metadata and tenants.
//!
//! A service's state is ordinary keys under the reserved prefix, so it is replicated, backed up and
//! watched like any other data, and the state machine knows nothing of the services.
//!
//! Any member serves a read from its own view. A request that may write goes through a `forwarder`
//! to the leader, in a batch with whatever else has queued. There a `sequencer` runs the requests
//! one after another and commits them as one transaction, so they never conflict with each other.
//!
//! Safety does not depend on there being only one leader. A transaction fails if the same service
//! has committed another one since its view was taken.
//!
//! The gRPC handlers, and identifying the caller, are left to the API.

mod batch;
mod checks;
mod error;
mod forwarder;
pub mod fs;
mod keyspace;
pub mod regions;
mod sequencer;
pub mod tenants;
pub mod tso;

use std::sync::Arc;

pub use self::checks::check_protocol_level;
pub use self::error::{Error, Outcome, Result, reject};
use self::fs::FsMeta;
pub use self::keyspace::Keyspace;
use self::regions::Regions;
use self::tenants::TenantAdmin;
use self::tso::Tso;
use crate::clock;
use crate::halt::Halt;
use crate::server::Server;

/// The services of one member.
pub struct Services {
    pub tso: Arc<Tso>,
    pub regions: Regions,
    pub fs: FsMeta,
    pub tenants: TenantAdmin,
}

impl Services {
    pub fn new(server: Arc<Server>, halt: Halt) -> Self {
        let tso = Arc::new(Tso::new(server.clone(), halt.clone()));
        Self {
            regions: Regions::new(server.clone(), tso.clone(), halt.clone()),
            fs: FsMeta::new(server.clone(), halt),
            tenants: TenantAdmin::new(server),
            tso,
        }
    }

    /// Forwards this member's requests, and serves those that reach it as leader. It never returns.
    pub async fn run(self: Arc<Self>) {
        tokio::join!(biased; self.tso.run(clock::unix_time), self.regions.run(), self.fs.run());
    }
}
