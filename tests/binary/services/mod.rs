//! Tests timestamps, regions, file-system metadata and tenants against models of them.

mod fs;
mod fs_model;
mod regions;
mod restore;
mod tenants;
mod tso;

use std::cell::Cell;

use chainfire_client::{Error, Reason};
use rustix::process::Signal;

use crate::fleet::{CHAINFIRE, Server, eventually, leader_first, start_cluster};

async fn single_member() -> Server {
    start_cluster(CHAINFIRE, 1, "http", &["--unsafe-no-fsync"]).await.remove(0)
}

fn reason<T>(outcome: Result<T, Error>) -> Result<T, Reason> {
    outcome.map_err(|error| error.reason().unwrap_or_else(|| panic!("{error:?}")))
}

/// Kills or pauses one leader for each signal. Before each fault, and before each recovery, it
/// waits until the clients have completed `requests` more requests.
async fn disrupt_leaders(
    members: &mut [Server],
    signals: &[Signal],
    completed: &Cell<u64>,
    requests: u64,
) {
    let progress = async || {
        let goal = completed.get() + requests;
        eventually("the clients get on", async || (completed.get() >= goal).then_some(())).await;
    };
    for &signal in signals {
        progress().await;
        leader_first(members).await;
        if signal == Signal::KILL {
            members[0].stop(signal);
            progress().await;
            members[0].start();
        } else {
            members[0].signal(signal);
            progress().await;
            members[0].signal(Signal::CONT);
        }
    }
    progress().await;
}
