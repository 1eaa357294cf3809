//! Deciding whether a new or adopted member enters the mixed mode. No file has changed yet.

use chainfire_proto::internal::{Description, Member, MixedState};
use futures_util::future::join_all;

use super::client::EtcdClient;
use crate::config::Config;
use crate::etcd::adopt::{Adoption, Mode};
use crate::etcd::releases::{Minor, UnmatchedRelease, Version};
use crate::net::Dialer;
use crate::raft::transport;
use crate::storage::{self, DataDir};
use crate::store::mixed;

/// The reasons why Chainfire does not run beside a cluster's etcd members.
#[derive(Debug, thiserror::Error)]
pub enum Obstacle {
    #[error(transparent)]
    Release(#[from] UnmatchedRelease),
    #[error(
        "etcd {found} runs in a cluster of etcd {expected}; all members need one minor release"
    )]
    OtherMinor { found: Version, expected: Minor },
    #[error(
        "a downgrade of etcd is under way; finish it, or cancel it with `etcdctl downgrade cancel`"
    )]
    Downgrade,
    #[error("the v2 store has keys, such as {0:?}, which Chainfire cannot keep; delete them")]
    V2Keys(String),
    #[error("the feature gate LeaseCheckpoint is on; turn it off on every member")]
    LeaseCheckpoints,
    #[error(
        "the cluster has {learners} learners, and --max-learners is {max}; give the value that etcd has"
    )]
    TooManyLearners { learners: usize, max: u32 },
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot run beside etcd: {0}. `chainfire migrate check` lists all that is in the way")]
    Obstacle(#[from] Obstacle),
    #[error(transparent)]
    Storage(#[from] storage::Error),
}

/// Checks that a server of this version may run in a cluster that is shared with `expected`.
pub fn check_release(found: Version, expected: Minor) -> Result<(), Obstacle> {
    match found.check_apply_rules()? {
        minor if minor == expected => Ok(()),
        _ => Err(Obstacle::OtherMinor { found, expected }),
    }
}

/// Asks the member at `urls` what cluster it is in, whether it is Chainfire or etcd.
pub async fn describe(dialer: &Dialer, urls: &[String]) -> Result<Description, String> {
    let error = match transport::describe(dialer, urls).await {
        Ok(description) => return Ok(description),
        Err(error) => error,
    };
    let etcd = EtcdClient::probe(dialer, urls).await.ok_or(error)?;
    let listed = etcd.members().await.map_err(|error| format!("{}: {error}", urls.join(",")));
    let (cluster_id, membership) = listed?;
    let mixed = Some(beside_etcd(etcd.version.minor));
    Ok(Description { cluster_id, membership: Some(membership), mixed })
}

/// Checks that a new member may join a cluster.
pub async fn check_cluster(
    cluster: &Description,
    config: &Config,
    dialer: &Dialer,
) -> Result<(), Error> {
    let (Some(state), Some(membership)) = (cluster.mixed, &cluster.membership) else {
        return Ok(());
    };
    check_etcd_members(&membership.members, false, config, dialer).await?;
    // Every member applies this limit itself, so one with a lower limit would lose members.
    let learners = membership.members.iter().filter(|member| member.learner).count();
    match mixed::settings(config, state.etcd_minor).max_learners {
        max if learners > max as usize => Err(Obstacle::TooManyLearners { learners, max }.into()),
        _ => Ok(()),
    }
}

/// Decides how to adopt a directory, from what its other members are running.
///
/// If none is running, this may be a move with all members stopped, which needs no particular
/// release. The member enters the mixed mode all the same, if it can, in case etcd comes back.
pub async fn mode_of_adoption(
    adoption: &Adoption,
    directory: &DataDir,
    config: &Config,
    dialer: &Dialer,
) -> Result<Mode, Error> {
    if !adoption.has_peers() || config.force_new_cluster {
        return Ok(Mode::Native);
    }
    let others =
        adoption.members().iter().filter(|member| member.id != adoption.identity().member_id);
    let others = Vec::from_iter(others.cloned());
    let recorded_downgrade = adoption.is_downgrading()?;
    let (running, described) = tokio::join!(
        check_etcd_members(&others, recorded_downgrade, config, dialer),
        join_all(others.iter().map(|member| transport::describe(dialer, &member.peer_urls))),
    );
    let (recorded, v2_key) =
        (adoption.cluster_version()?, adoption.v2_keys(directory)?.pop_first());
    if let Some(release) = running? {
        return match v2_key {
            Some(key) => Err(Obstacle::V2Keys(key).into()),
            None if recorded > Some(release.cluster_version()) => Err(Obstacle::Downgrade.into()),
            None => Ok(Mode::Mixed(beside_etcd(release.number()))),
        };
    }
    let of_this_cluster = described
        .into_iter()
        .flatten()
        .filter(|it| it.cluster_id == adoption.identity().cluster_id);
    let state = match of_this_cluster.max_by_key(|it| it.mixed.map(|state| state.has_met_etcd)) {
        Some(chainfire) => chainfire.mixed.map(|state| MixedState { prepared_index: 0, ..state }),
        None => recorded
            .and_then(Version::known_minor)
            .filter(|_| v2_key.is_none())
            .map(|release| MixedState { etcd_minor: release.number(), ..MixedState::default() }),
    };
    Ok(state.map_or(Mode::Native, Mode::Mixed))
}

/// Checks those of `members` that respond as etcd. Returns their release, if there are any.
///
/// `recorded_downgrade` is what this member's files say. It may be out of date, so it counts only if
/// no etcd member can tell.
async fn check_etcd_members(
    members: &[Member],
    recorded_downgrade: bool,
    config: &Config,
    dialer: &Dialer,
) -> Result<Option<Minor>, Obstacle> {
    let probes = members.iter().map(|member| EtcdClient::probe(dialer, &member.peer_urls));
    let running = Vec::from_iter(join_all(probes).await.into_iter().flatten());
    let Some(oldest) = running.iter().map(|etcd| etcd.version).min() else { return Ok(None) };
    let release = oldest.check_apply_rules()?;
    running.iter().try_for_each(|etcd| check_release(etcd.version, release))?;
    if config.etcd_lease_checkpoints {
        return Err(Obstacle::LeaseCheckpoints);
    }
    let reported = join_all(running.iter().map(EtcdClient::is_downgrading)).await;
    match reported.into_iter().flatten().max().unwrap_or(recorded_downgrade) {
        true => Err(Obstacle::Downgrade),
        false => Ok(Some(release)),
    }
}

fn beside_etcd(etcd_minor: u32) -> MixedState {
    MixedState { etcd_minor, has_met_etcd: true, prepared_index: 0 }
}
