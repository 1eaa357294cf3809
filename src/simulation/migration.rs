//! A migration from etcd, in the runs that begin in the mixed mode. Operators finalize it and roll
//! members back, and members stop at each of its steps.
//!
//! A member that has been rolled back still runs Chainfire's Raft and store, in place of etcd's. But
//! it gives its status as etcd's, and takes no part in finalizing.

use std::rc::Rc;
use std::time::Duration;

use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{Command, Entry};
use prost::Message;
use tracing::info;

use super::clock::sleep;
use super::executor::spawn;
use super::host::Host;
use super::random::{any, millis, percent, pick};
use super::world::{count, eventually, world};
use crate::etcd::mixed::finalize;
use crate::store::mixed::{may_be_finalized, unwrap_command};

/// After a quiet time, asks one member after another to finalize. The requests may overlap.
pub async fn request_finalizing() {
    let world = world();
    sleep(millis(0..10_000)).await;
    while !world.faults_ended.get() {
        if let Some(host) = any_coordinator() {
            drop(finalize_through(&host));
        }
        sleep(if percent(30) { millis(0..10) } else { millis(0..2000) }).await;
    }
}

/// Now and then tries to roll a member back. It goes on after the migration is finalized.
pub async fn roll_members_back() {
    let (world, pace) = (world(), pick(&[3000, 10_000]));
    loop {
        sleep(millis(0..pace)).await;
        let Some(host) = any(world.hosts()).filter(|_| !world.faults_ended.get()) else { return };
        stop_and_roll_back(host, millis(0..2000)).await;
    }
}

/// A random fault would hardly ever come between the steps of finalizing. So a member that is
/// about to log one may be stopped, or another may be.
pub fn disturb_steps(member: u64, entries: &[Entry]) {
    let is_step = |entry: &Entry| {
        let command = Command::decode(entry.command.clone()).ok().and_then(unwrap_command);
        matches!(command.and_then(|command| command.kind), Some(Kind::MigrationStep(_)))
    };
    let world = world();
    if world.mixed.is_none() || world.faults_ended.get() {
        return;
    }
    if entries.iter().any(is_step) && percent(15) {
        let target = world.host(member).filter(|_| percent(50));
        let target = target.unwrap_or_else(|| pick(&world.hosts()));
        spawn(async move {
            sleep(millis(0..6)).await;
            if !world.faults_ended.get() {
                count("stops at a step of the migration");
                stop_and_roll_back(target, millis(0..pick(&[300, 5000]))).await;
            }
        });
    }
}

/// Ends the migration once the faults have ended, whatever state they have left it in.
pub async fn complete() {
    let world = world();
    eventually("no attempt to finalize is left open", async || {
        world.oracle.borrow().mode.prepared_index().is_none()
    })
    .await;
    world.hosts().iter().for_each(move_to_chainfire);
    if world.mixed.is_some_and(|state| !state.has_met_etcd) {
        eventually("the cluster has finalized by itself", async || {
            !world.oracle.borrow().mode.is_mixed()
        })
        .await;
    }
    eventually("a request to finalize succeeds", async || match any_coordinator() {
        Some(host) => finalize_through(&host).await,
        None => false,
    })
    .await;
}

/// Stops a member, and starts it again after about `length`. If it can be rolled back, it is etcd
/// for that time, whether or not it runs.
async fn stop_and_roll_back(host: Rc<Host>, length: Duration) {
    if percent(50) {
        host.kill()
    } else {
        host.cut_power()
    }
    let is_rolled_back = roll_back(&host);
    host.start_after(if is_rolled_back && percent(70) { millis(0..20) } else { length });
    sleep(length).await;
    if is_rolled_back && !world().faults_ended.get() {
        move_to_chainfire(&host);
    }
}

/// Makes the checks of `chainfire migrate rollback` on a stopped member, and returns whether they
/// pass.
pub fn roll_back(host: &Host) -> bool {
    let Ok(inspected) = host.inspect() else { return false };
    let (view, log) = (inspected.machine.view(), &inspected.replay.log);
    if host.is_etcd.get() || view.applied.index == 0 || view.members.find(host.id).is_none() {
        return false;
    }
    if may_be_finalized(view, log) {
        count("rollbacks refused");
        return false;
    }
    info!(member = host.id, "rolled back");
    count("rollbacks");
    world().oracle.borrow_mut().mode.record_rollback(host.id, log.hard_state.commit);
    host.is_etcd.set(true);
    true
}

fn move_to_chainfire(host: &Rc<Host>) {
    if host.is_etcd.take() {
        info!(member = host.id, "moved to Chainfire");
        world().oracle.borrow_mut().mode.record_move_to_chainfire(host.id);
        host.kill();
        host.start();
    }
}

fn any_coordinator() -> Option<Rc<Host>> {
    any(world().hosts().into_iter().filter(|host| host.is_serving() && !host.is_etcd.get()))
}

/// Begins at once. The future tells whether the request succeeded.
pub fn finalize_through(host: &Host) -> impl Future<Output = bool> + use<> {
    info!(member = host.id, "operator: finalize");
    world().oracle.borrow_mut().mode.is_finalizing_wanted = true;
    let succeeded = host.call(async |member| {
        let outcome = finalize::finalize(&member.server).await;
        info!(?outcome, "finalizing has ended");
        outcome.map(|()| check_in_force()).is_ok()
    });
    async { succeeded.await.unwrap_or(false) }
}

/// A member that is starting may still be mixed, but it catches up before it serves.
fn check_in_force() {
    let world = world();
    let members = world.oracle.borrow().members();
    assert!(!world.oracle.borrow().mode.is_mixed(), "finalizing: it succeeded without a commit");
    for host in members.iter().filter_map(|member| world.host(member.id)) {
        let is_mixed = host.running().is_some_and(|it| it.server.store.is_mixed());
        assert!(!(is_mixed && host.is_serving()), "finalizing: member {} is still mixed", host.id);
    }
}
