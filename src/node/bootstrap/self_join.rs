//! Joins a cluster that has not been told about this member. The member adds itself as a learner.

use std::time::Duration;

use chainfire_client::Error as ClientError;
use chainfire_proto::internal::Description;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::error::Error;
use super::plan::Plan;
use super::urls::{same_addresses, to_strings};
use crate::config::Config;
use crate::etcd::mixed::entering::{check_cluster, describe};
use crate::net::Dialer;
use crate::node::client;
use crate::server::Server;

/// How long joining is retried. The cluster may be starting too, or may be busy with another
/// learner.
const JOIN_TIMEOUT: Duration = Duration::from_secs(60);
const RETRY_INTERVAL: Duration = Duration::from_millis(250);

/// Adds this member to the cluster at `endpoints`. If that list is empty, it asks the other initial
/// members for their client URLs. Each step can be repeated, even after a crash.
pub async fn self_join(
    config: &Config,
    endpoints: &[String],
    dialer: &Dialer,
) -> Result<Plan, Error> {
    let (deadline, mut reported) = (Instant::now() + JOIN_TIMEOUT, String::new());
    loop {
        match attempt(config, endpoints, dialer).await {
            Err(error) if is_transient(&error) && Instant::now() < deadline => {
                if std::mem::replace(&mut reported, error.to_string()) != reported {
                    warn!(%error, "cannot join the cluster yet");
                }
                sleep(RETRY_INTERVAL).await;
            }
            outcome => return outcome,
        }
    }
}

/// Promotes this member to voter, as soon as the leader finds that it has caught up.
pub async fn become_voter(server: &Server) {
    while server.store.view().members.is_learner(server.member_id) {
        if server.membership.promote(server.member_id, Default::default()).await.is_err() {
            sleep(RETRY_INTERVAL).await;
        }
    }
}

async fn attempt(config: &Config, endpoints: &[String], dialer: &Dialer) -> Result<Plan, Error> {
    let endpoints = match endpoints {
        [] => {
            let others = config.initial_cluster.iter().filter(|(name, _)| **name != config.name);
            let cluster =
                describe_any(others.map(|(_, urls)| to_strings(urls)).collect(), dialer).await?;
            let members = cluster.membership.unwrap_or_default().members;
            members.into_iter().flat_map(|member| member.client_urls).collect()
        }
        given => given.to_vec(),
    };
    if endpoints.is_empty() {
        return Err(Error::Unreachable("no member serves clients yet".into()));
    }
    let client = client::builder(endpoints, &config.credentials)?.build()?;
    let own_urls = to_strings(&config.initial_advertise_peer_urls);
    let (mut own_id, mut peers) = (None, Vec::new());
    for member in client.members().await? {
        match same_addresses(&own_urls, &member.peer_urls).await {
            true => own_id = Some(member.id),
            false => peers.push(member.peer_urls),
        }
    }
    // The peers are contacted first, so that a member that could never reach them is not added.
    let mut cluster = describe_any(peers.clone(), dialer).await?;
    check_cluster(&cluster, config, dialer).await?;
    let own_id = match own_id {
        Some(id) => id,
        None => {
            let id = client.add_learner(&own_urls[..]).await?.id;
            info!(member_id = format_args!("{id:x}"), "added this member as a learner");
            cluster = describe_any(peers, dialer).await?;
            id
        }
    };
    let plan = Plan::joining(cluster, own_id)?;
    plan.members.find(own_id).ok_or_else(|| Error::NotAdded(own_urls.join(",")))?;
    Ok(plan)
}

async fn describe_any(peers: Vec<Vec<String>>, dialer: &Dialer) -> Result<Description, Error> {
    let mut outcome = Err("the cluster has no other member".to_owned());
    for urls in peers {
        outcome = describe(dialer, &urls).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome.map_err(Error::Unreachable)
}

fn is_transient(error: &Error) -> bool {
    match error {
        Error::Client(ClientError::Refused { message, .. }) => {
            ["too many learner", "unhealthy cluster"].iter().any(|text| message.contains(text))
        }
        Error::Client(error) => {
            matches!(error, ClientError::Unavailable(_) | ClientError::UnknownOutcome(_))
        }
        error => matches!(error, Error::Unreachable(_) | Error::NotAdded(_)),
    }
}
