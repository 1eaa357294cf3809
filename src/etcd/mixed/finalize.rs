//! Ending the mixed mode. Any member can coordinate the steps that
//! [`store::mixed`](crate::store::mixed) applies.
//!
//! It uses no thread or socket of its own, so the simulation runs it unchanged.

use std::time::Duration;

use chainfire_proto::internal::migration_step::Kind as Step;
use chainfire_proto::internal::{Member, MixedState};
use chainfire_proto::v1::MigrationStatus;
use futures_util::future::join_all;
use tracing::{debug, info};

use crate::server::{self, Command, Server};
use crate::store::View;
use crate::{clock, version};

const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// A member aborts an attempt that has lasted this many request timeouts. Its coordinator has
/// stopped, and no member can be rolled back until it ends. This is not left to the leader, which
/// may be etcd.
const ABANDONED_AFTER_TIMEOUTS: u32 = 4;
/// Two coordinators void each other's attempts, so each makes a few.
const ATTEMPTS: usize = 3;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0} still runs etcd; move it to Chainfire, or remove it")]
    IsEtcd(String),
    #[error("{0} does not respond; start it, or remove it")]
    NoResponse(String),
    #[error("{0} has data that differs from etcd's; replace it")]
    HasDiverged(String),
    #[error("{0} has exchanged Raft messages with etcd")]
    HasMetEtcd(String),
    #[error("{0} has not caught up with the log; try again")]
    IsBehind(String),
    #[error("the members have changed meanwhile; try again")]
    Interrupted,
    #[error("the migration is finalized, but {0} has yet to confirm that; try again")]
    Unconfirmed(String),
    #[error("{0:?}")]
    Server(server::Error),
}

impl From<server::Error> for Error {
    fn from(error: server::Error) -> Self {
        Self::Server(error)
    }
}

/// Checks that every member is Chainfire, responds, and has not diverged.
pub async fn check_members(server: &Server) -> Result<(), Error> {
    check_each(server, |_, _| Ok(())).await
}

/// Finalizes the migration, unless that has been done, and waits until every member has applied
/// that.
pub async fn finalize(server: &Server) -> Result<(), Error> {
    server.reads.linearizable_view().await?;
    for _ in 0..ATTEMPTS {
        if server.store.is_mixed() {
            attempt(server, |_, _| Ok(())).await?;
        }
    }
    if server.store.is_mixed() {
        return Err(Error::Interrupted);
    }
    let is_still_mixed = |name: &str, _: &MigrationStatus| Err(Error::IsBehind(name.into()));
    let confirmed = wait_for_each(server, is_still_mixed).await;
    confirmed.map_err(|error| match error {
        Error::IsBehind(name) | Error::NoResponse(name) => Error::Unconfirmed(name),
        error => error,
    })
}

/// Does what needs no operator, until the mixed mode ends. `has_met_etcd` tells whether this process
/// has exchanged a Raft message with etcd.
///
/// A cluster that was moved with all of its members stopped has never met etcd. It is finalized once
/// each member has published itself as Chainfire.
pub async fn run(server: &Server, has_met_etcd: impl Fn() -> bool) {
    let (mut has_recorded, mut attempt_seen) = (false, (0, clock::now()));
    while let Some(MixedState { has_met_etcd: is_known, prepared_index, .. }) = state(server) {
        // An import sets the flag only on this member, so it goes through the log once more.
        let has_met = is_known || has_met_etcd();
        if has_met && !has_recorded {
            has_recorded = propose(server, Step::MetEtcd(true)).await.is_ok();
        }
        if attempt_seen.0 != prepared_index {
            attempt_seen = (prepared_index, clock::now());
        }
        let timeout = ABANDONED_AFTER_TIMEOUTS * server.proposer.timeout();
        let is_abandoned = prepared_index != 0 && clock::now() - attempt_seen.1 > timeout;
        if is_abandoned {
            let _ = propose(server, Step::Abort(true)).await;
        } else if server.raft.is_leader() && !has_met && is_automatic(&server.store.view()) {
            let never_met = |name: &str, status: &MigrationStatus| match status.has_met_etcd {
                true => Err(Error::HasMetEtcd(name.into())),
                false => Ok(()),
            };
            if let Err(error) = attempt(server, never_met).await {
                debug!(%error, "cannot finalize the migration yet");
            }
        }
        clock::sleep(if has_met { server.proposer.timeout() / 10 } else { POLL_INTERVAL }).await;
    }
    info!("the migration from etcd is finalized");
}

/// Whether the cluster is about to be finalized without an operator.
pub fn is_automatic(view: &View) -> bool {
    view.mixed.is_some_and(|state| !state.has_met_etcd)
        && view.members.iter().all(|member| member.protocol >= version::MIXED_PROTOCOL)
}

/// Makes one attempt, if every member passes `check`. Another attempt or a change of members may
/// void it, and the store is then still mixed.
async fn attempt(
    server: &Server,
    check: impl Fn(&str, &MigrationStatus) -> Result<(), Error>,
) -> Result<(), Error> {
    check_each(server, &check).await?;
    let index = propose(server, Step::Prepare(true)).await?;
    let is_prepared = |name: &str, status: &MigrationStatus| match status.prepared_index >= index {
        true => check(name, status),
        false => Err(Error::IsBehind(name.into())),
    };
    let prepared = wait_for_each(server, is_prepared).await;
    propose(server, if prepared.is_ok() { Step::Commit(index) } else { Step::Abort(true) }).await?;
    prepared
}

/// Repeats [`check_each`] while a member is behind or silent, for up to half the request timeout.
async fn wait_for_each(
    server: &Server,
    check: impl Fn(&str, &MigrationStatus) -> Result<(), Error>,
) -> Result<(), Error> {
    let deadline = clock::now() + server.proposer.timeout() / 2;
    loop {
        match check_each(server, &check).await {
            Err(Error::IsBehind(_) | Error::NoResponse(_)) if clock::now() < deadline => {
                clock::sleep(POLL_INTERVAL).await;
            }
            outcome => return outcome,
        }
    }
}

/// Asks every member, learners too, for its status. `check` sees those that are still mixed.
async fn check_each(
    server: &Server,
    check: impl Fn(&str, &MigrationStatus) -> Result<(), Error>,
) -> Result<(), Error> {
    let members = server.store.view().members.clone();
    let statuses = join_all(members.iter().map(|member| server.status.of_member(member.id.into())));
    for (member, status) in members.iter().zip(statuses.await) {
        let name = label(member);
        match status.ok_or_else(|| Error::NoResponse(name.clone()))?.migration {
            Some(status) if status.is_etcd => return Err(Error::IsEtcd(name)),
            Some(status) if status.has_diverged => return Err(Error::HasDiverged(name)),
            Some(status) => check(&name, &status)?,
            None => {}
        }
    }
    Ok(())
}

/// Returns the index of the step's entry.
async fn propose(server: &Server, step: Step) -> server::Result<u64> {
    Ok(server.proposer.propose(Command::migration_step(step)).await?.output.0)
}

fn state(server: &Server) -> Option<MixedState> {
    server.store.view().mixed
}

fn label(member: &Member) -> String {
    match member.name.as_str() {
        "" => format!("member {:x}", member.id),
        name => format!("member {name:?}"),
    }
}
