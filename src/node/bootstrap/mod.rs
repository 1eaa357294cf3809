//! The first start of a member, which either bootstraps a new cluster or joins an existing one.
//!
//! The result is a [`Plan`], and nothing is written to disk until the plan is carried out. Member
//! and cluster ids are derived as etcd derives them. A member that the cluster knows to have run
//! before is refused, because it has lost its data.
//!
//! The `--initial-*` and `--discovery-*` flags decide the membership only here.

mod error;
mod initial_members;
mod plan;
mod self_join;
mod srv;
mod urls;
mod v3_discovery;

use std::time::Duration;

use chainfire_proto::internal::{Description, Identity, Position};
use futures_util::future::join_all;

pub use self::error::Error;
use self::initial_members::InitialMembers;
pub use self::plan::Plan;
use self::plan::check_never_started;
pub use self::self_join::{become_voter, self_join};
use self::urls::{same_addresses, to_strings};
use crate::config::{ClusterState, Config, Discovery};
use crate::etcd::mixed::entering::{check_cluster, describe};
use crate::net::Dialer;
use crate::store::Members;

/// How many times joining is tried. The member that is asked may be a moment behind the one that
/// handled `member add`.
const JOIN_ATTEMPTS: u32 = 5;
const JOIN_RETRY_INTERVAL: Duration = Duration::from_millis(200);

/// Returns this member's identity and the members of the new cluster that the flags describe. It
/// contacts no other member.
pub async fn initial_cluster(config: &Config) -> Result<(Identity, Members), Error> {
    let initial_members = listed_in_flags(config, true).await?;
    check_distinct(&initial_members)?;
    Ok(initial_members.initial_cluster(&config.initial_cluster_token))
}

/// Works out how to create this member, from the flags, from discovery and from the other members.
pub async fn plan(config: &Config, dialer: &Dialer) -> Result<Plan, Error> {
    let is_new = config.initial_cluster_state == ClusterState::New;
    let advertised = &config.initial_advertise_peer_urls;
    let (initial_members, token) = match &config.discovery {
        None => (listed_in_flags(config, is_new).await?, &config.initial_cluster_token),
        Some(Discovery::Srv(records)) => {
            (srv::discover(records, advertised).await?, &config.initial_cluster_token)
        }
        Some(Discovery::V3(service)) if is_new => {
            (v3_discovery::discover(service, &config.name, advertised).await?, &service.token)
        }
        Some(Discovery::V3(_)) => return Err(Error::V3DiscoveryCannotJoin),
    };
    check_distinct(&initial_members)?;
    if is_new {
        let quick_dialer = Dialer { timeout: config.election_timeout, ..dialer.clone() };
        return bootstrap_new(&initial_members, token, config, &quick_dialer).await;
    }
    let mut outcome = join(&initial_members, config, dialer).await;
    for _ in 1..JOIN_ATTEMPTS {
        if let Err(Error::NotAdded(_) | Error::CountDiffers { .. }) = outcome {
            tokio::time::sleep(JOIN_RETRY_INTERVAL).await;
            outcome = join(&initial_members, config, dialer).await;
        }
    }
    outcome
}

fn check_distinct(initial_members: &InitialMembers) -> Result<(), Error> {
    initial_members.duplicate_url().map_or(Ok(()), |url| Err(Error::DuplicateUrl(url.clone())))
}

async fn listed_in_flags(config: &Config, is_new: bool) -> Result<InitialMembers, Error> {
    let listed = config.initial_cluster.get(&config.name);
    let listed = to_strings(listed.ok_or_else(|| Error::NameMissing(config.name.clone()))?);
    let advertised = to_strings(&config.initial_advertise_peer_urls);
    if is_new && !same_addresses(&listed, &advertised).await {
        return Err(Error::UrlsDiffer {
            listed: listed.join(","),
            advertised: advertised.join(","),
        });
    }
    Ok(InitialMembers { members: config.initial_cluster.clone(), own: config.name.clone() })
}

async fn bootstrap_new(
    initial_members: &InitialMembers,
    token: &str,
    config: &Config,
    dialer: &Dialer,
) -> Result<Plan, Error> {
    let (identity, members) = initial_members.initial_cluster(token);
    // The other initial members may not be running yet, which is not an error.
    for description in describe_others(initial_members, dialer).await.into_iter().flatten() {
        if description.cluster_id == identity.cluster_id {
            // etcd begins its log differently, so a cluster that it has begun can only be joined.
            if description.mixed.is_some() {
                check_cluster(&description, config, dialer).await?;
                return Plan::joining(description, identity.member_id);
            }
            check_never_started(
                &description.membership.unwrap_or_default().into(),
                identity.member_id,
            )?;
        }
    }
    Ok(Plan { identity, members, applied: Position { index: 1, term: 1 }, mixed: None })
}

async fn join(
    initial_members: &InitialMembers,
    config: &Config,
    dialer: &Dialer,
) -> Result<Plan, Error> {
    let mut outcome = Err(Error::Unreachable("the initial cluster lists no other member".into()));
    for response in describe_others(initial_members, dialer).await {
        match response {
            Ok(description) => {
                check_cluster(&description, config, dialer).await?;
                outcome = join_as_described(initial_members, description).await;
            }
            Err(cause) if matches!(outcome, Err(Error::Unreachable(_))) => {
                outcome = Err(Error::Unreachable(cause))
            }
            Err(_) => {}
        }
        if matches!(outcome, Ok(_) | Err(Error::AlreadyBootstrapped(_))) {
            break;
        }
    }
    outcome
}

async fn join_as_described(
    initial_members: &InitialMembers,
    cluster: Description,
) -> Result<Plan, Error> {
    let listed = initial_members.own_urls();
    let members = Members::from(cluster.membership.clone().unwrap_or_default());
    let mut member_id = None;
    let mut unlisted = None;
    for member in members.iter() {
        if same_addresses(&listed, &member.peer_urls).await {
            member_id = Some(member.id);
        }
        let matches = initial_members
            .members
            .values()
            .map(async |urls| same_addresses(&to_strings(urls), &member.peer_urls).await);
        if !join_all(matches).await.contains(&true) {
            unlisted = Some(member.peer_urls.join(","));
        }
    }
    let member_id = member_id.ok_or_else(|| Error::NotAdded(listed.join(",")))?;
    if members.len() != initial_members.members.len() {
        return Err(Error::CountDiffers {
            listed: initial_members.members.len(),
            actual: members.len(),
        });
    }
    if let Some(urls) = unlisted {
        return Err(Error::MemberUnlisted(urls));
    }
    Plan::joining(cluster, member_id)
}

async fn describe_others(
    initial_members: &InitialMembers,
    dialer: &Dialer,
) -> Vec<Result<Description, String>> {
    let others = initial_members.members.iter().filter(|(name, _)| **name != initial_members.own);
    join_all(others.map(async |(_, urls)| describe(dialer, &to_strings(urls)).await)).await
}
