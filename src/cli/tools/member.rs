//! `chainfire member replace` replaces a dead member with a new one.
//!
//! The old member is removed first, and the new one is promoted to voter only once it has caught
//! up. So the quorum never depends on a member that is not running.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use chainfire_client::{Client, Error};
use chainfire_proto::v1::{MemberState, OverviewResponse};
use clap::{Args, Subcommand};

use super::args::duration;
use super::error::ToolResult;
use crate::cli::logging::one_line;
use crate::config::Url;
use crate::progress;

const RETRY_INTERVAL: Duration = Duration::from_millis(250);
const ELECTION_WAIT: Duration = Duration::from_secs(5);
/// How long adding the learner is retried. Peers that have only just connected count as unhealthy
/// for some seconds.
const ADD_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Subcommand)]
pub enum Action {
    /// Remove a dead member, add a learner in its place, and promote that once it has caught up
    Replace(Replace),
}

#[derive(Args)]
pub struct Replace {
    /// The dead member's name, or its id in hexadecimal
    member: String,
    /// The peer URLs of the new member [default: where the old one was]
    #[arg(long, value_delimiter = ',')]
    peer_urls: Vec<String>,
    /// How long to wait for the new member; with 0s, promote it later yourself
    #[arg(long, default_value = "10m", value_parser = duration)]
    wait: Duration,
}

pub async fn run(client: Client, Action::Replace(flags): Action) -> ToolResult<String> {
    let overview = settled_overview(&client).await?;
    let old = find(&overview, &flags.member)?;
    let urls = if flags.peer_urls.is_empty() { old.peer_urls.clone() } else { flags.peer_urls };
    check(&overview, old, &urls)?;

    client.remove_member(old.id).await?;
    print_line(&format!("Removed member {:x}.", old.id));
    let new = add_learner(&client, &urls).await.map_err(|error| {
        format!("cannot add its successor: {error}; start the new member with --join instead")
    })?;
    print_line(&format!(
        "Added member {new:x} as a learner. Start it on an empty data directory, with:\n"
    ));
    let name = if old.name.is_empty() { "new" } else { &old.name };
    let others = overview.members.iter().filter(|member| member.id != old.id);
    let initial_cluster =
        others.map(|member| (&*member.name, &member.peer_urls)).chain([(name, &urls)]);
    let initial_cluster = initial_cluster
        .flat_map(|(name, urls)| urls.iter().map(move |url| format!("{name}={url}")));
    let (initial_cluster, urls) = (Vec::from_iter(initial_cluster).join(","), urls.join(","));
    print_line(&one_line(&format!(
        "  --name={name} --initial-advertise-peer-urls={urls} --initial-cluster={initial_cluster} --initial-cluster-state=existing"
    )));

    let manual_advice =
        format!("once it runs, give it its vote with `etcdctl member promote {new:x}`");
    match flags.wait {
        // A learner without a name never started. It was added by an earlier attempt to replace a
        // voter, so its replacement is promoted.
        _ if old.learner && !old.name.is_empty() => {
            Ok("\nIt stays a learner, as the old one was.\n".into())
        }
        Duration::ZERO => Ok(format!("\nIt is a learner: {manual_advice}.\n")),
        wait => match tokio::time::timeout(wait, promote(&client, new)).await {
            Ok(promoted) => {
                promoted.map(|()| format!("\nMember {new:x} has caught up, and votes.\n"))
            }
            Err(_) => Err(format!("the new member has not caught up; {manual_advice}").into()),
        },
    }
}

/// Returns the overview once the cluster has a running leader, or after [`ELECTION_WAIT`]. The dead
/// member may have been the leader until a moment ago.
async fn settled_overview(client: &Client) -> Result<OverviewResponse, Error> {
    let deadline = Instant::now() + ELECTION_WAIT;
    loop {
        match client.overview().await? {
            overview if has_leader(&overview) || Instant::now() > deadline => return Ok(overview),
            _ => tokio::time::sleep(RETRY_INTERVAL).await,
        }
    }
}

fn has_leader(overview: &OverviewResponse) -> bool {
    overview.members.iter().any(|member| member.id == overview.leader && member.connected)
}

fn find<'a>(overview: &'a OverviewResponse, wanted: &str) -> ToolResult<&'a MemberState> {
    let id = u64::from_str_radix(wanted, 16).ok();
    let is_match = |member: &&MemberState| {
        Some(member.id) == id || member.name == wanted && !wanted.is_empty()
    };
    match Vec::from_iter(overview.members.iter().filter(is_match))[..] {
        [member] => Ok(member),
        [] => {
            Err(format!("no member has the name or id {wanted:?}; see `chainfire status`").into())
        }
        _ => Err(format!("several members are called {wanted:?}; give the id").into()),
    }
}

/// Checks everything that could make the cluster refuse the new member, before the old one is
/// removed.
fn check(overview: &OverviewResponse, old: &MemberState, urls: &[String]) -> ToolResult<()> {
    let others = || overview.members.iter().filter(|member| member.id != old.id);
    if old.connected {
        return Err("that member is running; stop it first".into());
    }
    if !has_leader(overview) {
        return Err("the cluster has no leader, so its members cannot change".into());
    }
    for text in urls {
        let url: Url = text.parse().map_err(|error| format!("--peer-urls: {error}"))?;
        if others().any(|member| member.peer_urls.contains(&url.to_string())) {
            return Err(format!("another member is at {url}").into());
        }
    }
    let voters = || others().filter(|member| !member.learner);
    let (all, running) = (voters().count(), voters().filter(|member| member.connected).count());
    if running <= all.div_ceil(2) && all > 1 {
        return Err(
            "too few of the others are running; start them, or remove those that are lost".into()
        );
    }
    let limit = others().filter_map(|member| Some(member.vitals.as_ref()?.max_learners)).min();
    if limit.is_some_and(|limit| others().count() - all >= limit as usize) {
        return Err("--max-learners has been reached; promote or remove a learner first".into());
    }
    Ok(())
}

async fn add_learner(client: &Client, urls: &[String]) -> Result<u64, Error> {
    let deadline = Instant::now() + ADD_TIMEOUT;
    loop {
        match client.add_learner(urls).await {
            Err(Error::Refused { message, .. })
                if message.ends_with("unhealthy cluster") && Instant::now() < deadline =>
            {
                tokio::time::sleep(RETRY_INTERVAL).await;
            }
            outcome => return outcome.map(|member| member.id),
        }
    }
}

/// Waits until the learner is a voter, and promotes it once it has started. A member that was
/// started with `--join` promotes itself.
async fn promote(client: &Client, id: u64) -> ToolResult<()> {
    let _progress = progress::spinner("Waiting for it");
    loop {
        if let Ok(members) = client.members().await {
            let member = members.iter().find(|member| member.id == id).ok_or("it was removed")?;
            if !member.is_learner
                || !member.name.is_empty() && client.promote_member(id).await.is_ok()
            {
                return Ok(());
            }
        }
        tokio::time::sleep(RETRY_INTERVAL).await;
    }
}

/// Prints a line and ignores errors, so that the replacement continues even if stdout is closed.
fn print_line(line: &str) {
    let _ = writeln!(io::stdout(), "{line}");
}
