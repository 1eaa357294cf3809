//! An operator who changes the members and the leader, whatever else is going on.

use std::time::Duration;

use chainfire_proto::internal::{Member, MixedState, Position};
use tracing::info;

use super::clock::{sleep, timeout};
use super::host::Host;
use super::random::{self, millis, percent, pick};
use super::world::{count, world};
use crate::server::Server;

const MAX_MEMBERS: usize = 5;

pub async fn operate() {
    let (world, changes_members) = (world(), percent(60));
    for new_id in 10.. {
        sleep(millis(0..2000)).await;
        if world.faults_ended.get() {
            return;
        }
        let host = world.leader().filter(|leader| leader.is_serving() && percent(50));
        if let Some(host) = host.or_else(|| world.any_server()) {
            let done = host.call(async move |member| {
                let done = match changes_members && percent(75) {
                    true => change_members(&member.server, new_id).await,
                    false => maintain(&member.server).await,
                };
                done.inspect(|what| count(what));
            });
            let _ = timeout(Duration::from_secs(1), done).await;
        }
    }
}

/// In some runs, turns the leader lease on, and now and then off.
pub async fn set_leader_lease() {
    let (world, mut is_wanted) = (world(), percent(40));
    while is_wanted && !world.faults_ended.get() {
        sleep(millis(0..1500)).await;
        let (Some(host), is_on) = (world.any_server(), percent(85)) else { continue };
        info!(is_on, "operator: leader lease");
        host.call(async move |member| member.server.reads.set_leader_lease(is_on).await);
        is_wanted = percent(70);
    }
}

/// Gives a machine to each member that has been added. Never returns.
pub async fn provision() {
    let world = world();
    loop {
        sleep(millis(100..700)).await;
        let members = world.oracle.borrow().members();
        for id in members.iter().map(|member| member.id).filter(|&id| world.host(id).is_none()) {
            let Some(mixed) = described_mode() else { break };
            let host = Host::new(id, &members, Position::default(), mixed);
            world.hosts.borrow_mut().insert(id, host.clone());
            host.start();
        }
    }
}

/// Returns the mode that some member describes to a new one, or `None` if no member can.
fn described_mode() -> Option<Option<MixedState>> {
    if world().mixed.is_none() {
        return Some(None);
    }
    let peer = random::any(world().hosts().iter().filter_map(|host| host.running()))?;
    Some(peer.server.store.view().mixed.map(|state| MixedState { prepared_index: 0, ..state }))
}

async fn change_members(server: &Server, new_id: u64) -> Option<&'static str> {
    let members = server.store.view().members.clone();
    let Member { id, learner, .. } = pick(&members);
    if learner && percent(80) {
        info!(id, "operator: promote");
        server
            .membership
            .promote(id.into(), Default::default())
            .await
            .ok()
            .and(Some("members promoted"))
    } else if members.len() < MAX_MEMBERS && percent(55) {
        let member = Member { id: new_id, learner: percent(50), ..Default::default() };
        info!(id = new_id, member.learner, "operator: add");
        server
            .membership
            .add_with_id(member, Default::default())
            .await
            .ok()
            .and(Some("members added"))
    } else {
        info!(id, "operator: remove");
        let led = server.raft.leadership().leader == id;
        let what = if led { "leaders removed" } else { "followers removed" };
        server.membership.remove(id.into(), Default::default()).await.ok().and(Some(what))
    }
}

async fn maintain(server: &Server) -> Option<&'static str> {
    let members = server.store.view().members.clone();
    let successor = random::any(members.voters().filter(|voter| server.member_id != voter.id));
    match successor.filter(|_| server.raft.is_leader() && percent(60)) {
        Some(successor) => {
            info!(to = successor.id, "operator: move the leader");
            server.membership.move_leader(successor.id.into()).await.ok().and(Some("leaders moved"))
        }
        None => server.space.defragment().await.ok().and(Some("defragments")),
    }
}
