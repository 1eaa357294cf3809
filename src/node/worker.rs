//! Runs a worker, which takes part in gossip and is a client of the control plane.

use chainfire_client::{Client, ClientBuilder};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::{ClusterView, Error, Running, client};
use crate::config::{Config, Credentials};
use crate::gossip::{self, Gossip};

pub fn run(
    config: &Config,
    stop: CancellationToken,
    started: impl FnOnce(Running),
) -> Result<(), Error> {
    let socket = gossip::Socket::bind(config)?.expect("the configuration gives a worker gossip");
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        let endpoints = config.join.clone().unwrap_or_default();
        let client = client::builder(endpoints, &config.credentials)?.build()?;
        let (gossip, gossiping) = socket.serve(stop)?;
        let cluster_view = watch::Sender::default();
        started(Running { client: client.clone(), cluster_view: cluster_view.subscribe() });
        tokio::join!(gossiping, follow(gossip, &client, &config.credentials, &cluster_view));
        info!("stopped");
        Ok(())
    });
    runtime.shutdown_background();
    outcome
}

/// Keeps the client's endpoints and the worker's view up to date with what gossip reports.
async fn follow(
    mut gossip: Gossip,
    client: &Client,
    credentials: &Credentials,
    cluster_view: &watch::Sender<ClusterView>,
) {
    while gossip.gossip_view.changed().await.is_ok() {
        let control_plane =
            gossip.gossip_view.borrow_and_update().control_plane.clone().unwrap_or_default();
        let Some(leader) =
            control_plane.members.iter().find(|member| member.id == control_plane.leader)
        else {
            continue;
        };
        if control_plane == cluster_view.borrow().control_plane {
            continue;
        }
        let voters = control_plane.members.iter().filter(|member| !member.learner);
        let mut endpoints = Vec::from_iter(voters.flat_map(|voter| voter.client_urls.clone()));
        // A member may advertise URLs that do not suit this worker's TLS settings.
        endpoints
            .retain(|url| client::builder(url, credentials).and_then(ClientBuilder::build).is_ok());
        info!(leader = leader.name, endpoints = endpoints.join(","), "following the control plane");
        if endpoints.is_empty() || client.set_endpoints(endpoints).is_err() {
            warn!("no voter advertises a client URL that this worker can use");
        }
        cluster_view.send_replace(ClusterView {
            is_ready: true,
            control_plane,
            ..ClusterView::default()
        });
    }
}
