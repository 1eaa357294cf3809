//! The first start of a member, which either bootstraps a new cluster or joins an existing one.
//!
//! The result is a [`Plan`], and nothing is written to disk until the plan is carried out. Member
//! and cluster ids are derived as etcd derives them. A member that the cluster knows to have run
//! before is refused, because it has lost its data.
//!
//! The `--initial-*` and `--discovery-*` flags decide the membership only here.

mod self_join;
mod srv;
mod v3_discovery;

use std::collections::BTreeSet;
use std::time::Duration;

use chainfire_proto::internal::{Description, Identity, Member, Membership, Position};
use futures_util::future::join_all;

pub use self::self_join::{become_voter, self_join};
use crate::config::{Address, ClusterState, Config, Discovery, InitialCluster, Url};
use crate::net::Dialer;
use crate::raft::transport::describe;
use crate::storage::wal::Log;
use crate::storage::{self, DataDir};
use crate::store;
use crate::store::Members;

/// How many times joining is tried. The member that is asked may be a moment behind the one that
/// handled `member add`.
const JOIN_ATTEMPTS: u32 = 5;
const JOIN_RETRY: Duration = Duration::from_millis(200);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("couldn't find local name {0:?} in the initial cluster configuration")]
    NameMissing(String),
    #[error(
        "--initial-cluster has {listed} for this member, but --initial-advertise-peer-urls is \
         {advertised}"
    )]
    UrlsDiffer { listed: String, advertised: String },
    #[error("the initial cluster has the URL {0} twice")]
    DuplicateUrl(Url),
    #[error(
        "member {0:x} has already been bootstrapped, but its data is gone; replace it: run \
         `chainfire member replace {0:x}`, then start it as that says"
    )]
    AlreadyBootstrapped(u64),
    #[error("cannot fetch cluster info from peer urls: {0}")]
    Unreachable(String),
    #[error("the cluster has no member at {0}; add it first, with `etcdctl member add`")]
    NotAdded(String),
    #[error(
        "the initial cluster lists {listed} members, but the cluster has {actual}: member count \
         is unequal"
    )]
    CountDiffers { listed: usize, actual: usize },
    #[error("the initial cluster does not list the cluster's member at {0}")]
    MemberUnlisted(String),
    #[error("--discovery-endpoints only founds clusters; join one with --initial-cluster")]
    RegistryCannotJoin,
    #[error("discovery failed: {0}")]
    Registry(#[from] v3_discovery::Error),
    #[error("discovery failed: {0}")]
    Srv(#[from] srv::Error),
    #[error("cannot join the cluster: {0}")]
    Client(#[from] chainfire_client::Error),
}

/// The identity and the first state of a member that is about to be created.
pub struct Plan {
    identity: Identity,
    members: Members,
    /// The position at which the member starts.
    ///
    /// The initial members of a cluster all start after entry 1, which no log holds. A member that
    /// joins later, with an empty log, is therefore sent a snapshot, and never replays old
    /// membership changes.
    applied: Position,
}

impl Plan {
    fn joining(cluster: Description, member_id: u64) -> Result<Self, Error> {
        let members = Members::from(cluster.membership.unwrap_or_default());
        check_never_started(&members, member_id)?;
        let identity = Identity { member_id, cluster_id: cluster.cluster_id };
        Ok(Self { identity, members, applied: Position::default() })
    }

    pub fn create(self, directory: &mut DataDir) -> storage::Result<Identity> {
        let first = store::first_batch(&self.members, self.applied);
        directory.create(self.identity, Log::at(self.applied), |engine| engine.commit(&first))?;
        Ok(self.identity)
    }
}

/// The initial members of the cluster, according to the flags or to discovery.
#[derive(Debug, PartialEq)]
struct InitialMembers {
    members: InitialCluster,
    /// This member's key in `members`.
    own: String,
}

impl InitialMembers {
    fn own_urls(&self) -> Vec<String> {
        self.members.get(&self.own).map(|urls| texts(urls)).unwrap_or_default()
    }

    fn check_distinct(&self) -> Result<(), Error> {
        let mut seen = BTreeSet::new();
        let repeated = self.members.values().flatten().find(|&url| !seen.insert(url));
        repeated.map_or(Ok(()), |url| Err(Error::DuplicateUrl(url.clone())))
    }

    fn initial_cluster(&self, token: &str) -> (Identity, Members) {
        let founder = |(name, urls): (&String, &Vec<Url>)| Member {
            id: store::member_id(&texts(urls), token),
            name: name.clone(),
            peer_urls: texts(urls),
            ..Default::default()
        };
        let members = Members::from(Membership {
            members: self.members.iter().map(founder).collect(),
            removed: vec![],
        });
        let member_id = store::member_id(&self.own_urls(), token);
        let cluster_id = store::cluster_id(&members);
        (Identity { member_id, cluster_id }, members)
    }
}

/// Returns this member's identity and the members of the new cluster that the flags describe. It
/// contacts no other member.
pub async fn initial_cluster(config: &Config) -> Result<(Identity, Members), Error> {
    let initial_members = listed_in_flags(config, true).await?;
    initial_members.check_distinct()?;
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
        Some(Discovery::V3(_)) => return Err(Error::RegistryCannotJoin),
    };
    initial_members.check_distinct()?;
    if is_new {
        let hasty = Dialer { timeout: config.election_timeout, ..dialer.clone() };
        return found(&initial_members, token, &hasty).await;
    }
    let mut outcome = join(&initial_members, dialer).await;
    for _ in 1..JOIN_ATTEMPTS {
        if let Err(Error::NotAdded(_) | Error::CountDiffers { .. }) = outcome {
            tokio::time::sleep(JOIN_RETRY).await;
            outcome = join(&initial_members, dialer).await;
        }
    }
    outcome
}

async fn listed_in_flags(config: &Config, is_new: bool) -> Result<InitialMembers, Error> {
    let listed = config.initial_cluster.get(&config.name);
    let listed = texts(listed.ok_or_else(|| Error::NameMissing(config.name.clone()))?);
    let advertised = texts(&config.initial_advertise_peer_urls);
    if is_new && !same_places(&listed, &advertised).await {
        return Err(Error::UrlsDiffer {
            listed: listed.join(","),
            advertised: advertised.join(","),
        });
    }
    Ok(InitialMembers { members: config.initial_cluster.clone(), own: config.name.clone() })
}

async fn found(
    initial_members: &InitialMembers,
    token: &str,
    dialer: &Dialer,
) -> Result<Plan, Error> {
    let (identity, members) = initial_members.initial_cluster(token);
    // The other initial members may not be running yet, which is not an error.
    for description in ask_others(initial_members, dialer).await.into_iter().flatten() {
        if description.cluster_id == identity.cluster_id {
            check_never_started(
                &description.membership.unwrap_or_default().into(),
                identity.member_id,
            )?;
        }
    }
    Ok(Plan { identity, members, applied: Position { index: 1, term: 1 } })
}

async fn join(initial_members: &InitialMembers, dialer: &Dialer) -> Result<Plan, Error> {
    let mut outcome = Err(Error::Unreachable("the initial cluster lists no other member".into()));
    for answer in ask_others(initial_members, dialer).await {
        match answer {
            Ok(description) => outcome = join_as_described(initial_members, description).await,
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
        if same_places(&listed, &member.peer_urls).await {
            member_id = Some(member.id);
        }
        let matches = initial_members
            .members
            .values()
            .map(async |urls| same_places(&texts(urls), &member.peer_urls).await);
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

/// Refuses a member that has run before. Without its data, it has forgotten its votes and the
/// entries that it acknowledged.
fn check_never_started(members: &Members, id: u64) -> Result<(), Error> {
    match members.was_removed(id) || members.find(id).is_some_and(|member| member.protocol != 0) {
        true => Err(Error::AlreadyBootstrapped(id)),
        false => Ok(()),
    }
}

async fn ask_others(
    initial_members: &InitialMembers,
    dialer: &Dialer,
) -> Vec<Result<Description, String>> {
    let others = initial_members.members.iter().filter(|(name, _)| **name != initial_members.own);
    join_all(others.map(async |(_, urls)| describe(dialer, &texts(urls)).await)).await
}

/// Whether two lists of URLs are the same, as written or once their hosts are resolved.
async fn same_places(ours: &[String], theirs: &[String]) -> bool {
    let places = async |urls: &[String]| {
        let mut places = BTreeSet::new();
        for text in urls {
            places.insert(resolve(text).await.unwrap_or_else(|| text.clone()));
        }
        places
    };
    BTreeSet::from_iter(ours) == BTreeSet::from_iter(theirs)
        || places(ours).await == places(theirs).await
}

async fn resolve(text: &str) -> Option<String> {
    let Address::Tcp { host, port } = text.parse::<Url>().ok()?.address() else { return None };
    // The least address is taken, which prefers IPv4.
    let address = tokio::net::lookup_host((host, port)).await.ok()?.min()?;
    Some(format!("{}://{address}", text.split_once("://")?.0))
}

fn texts(urls: &[Url]) -> Vec<String> {
    urls.iter().map(Url::to_string).collect()
}
