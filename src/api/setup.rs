//! Builds the API when a member starts.

use std::num::NonZero;
use std::sync::Arc;

use prometheus::IntCounterVec;

use super::auth::{Passwords, SetupError, TokenProvider};
use super::components::{Components, Deps};
use super::grpc::{Dispatcher, RpcMetrics};
use super::http::Router;
use super::rpcs;
use crate::config::Config;

/// The part of building the API that can fail. It runs before the member touches its data.
pub struct Setup {
    tokens: TokenProvider,
    passwords: Passwords,
    /// The number of cores, by which the API's thread pools are sized.
    cores: usize,
}

impl Setup {
    pub fn new(config: &Config) -> Result<Self, SetupError> {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let tokens = TokenProvider::new(config)?;
        Ok(Self { tokens, passwords: Passwords::new(config.bcrypt_cost, cores), cores })
    }

    /// Builds every service, and the router in front of them. `rejected` counts what the listeners
    /// refuse before it reaches the router, and is exported with the API's metrics.
    pub fn into_router(self, deps: Deps, rejected: IntCounterVec) -> Router {
        let components = Components::new(deps, self.tokens, self.passwords, self.cores);
        let Components { config, member, registry, traffic_stats, .. } = &components;
        registry.add(Ok(rejected));
        let meters = RpcMetrics::new(registry, config, traffic_stats.clone());
        let table = rpcs::table(&components);
        let dispatcher = Dispatcher::new(table, &meters, member.clone(), config.max_open_calls);
        Router::new(&components, Arc::new(dispatcher))
    }
}
