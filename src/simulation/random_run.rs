//! One random run: a period of faults, and then a period without, in which the cluster must recover.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;

use super::clock::{sleep, timeout};
use super::executor::spawn;
use super::host::Host;
use super::watchers::Watchers;
use super::world::{self, Outcome, Setup, eventually, world};
use super::{faults, migration, numbers, operator, random, workload};
use crate::services::tso::Sequence;

/// Every fourth seed begins in the mixed mode.
pub fn run(seed: u64) -> Outcome {
    let is_mixed = seed % 4 == 3;
    let setup = || match is_mixed {
        true => Setup::random().beside_etcd(random::percent(85)),
        false => Setup::random(),
    };
    world::run(seed, setup, async move || {
        let watchers = Watchers::new();
        spawn(watchers.clone().watch());
        spawn(workload::make_requests());
        spawn(workload::hold_leases(1000));
        spawn(workload::hold_leases(2000));
        spawn(numbers::take_numbers(random::pick(&[Sequence::Timestamps, Sequence::Ids])));
        spawn(numbers::step_clocks());
        spawn(operator::operate());
        spawn(operator::set_leader_lease());
        spawn(operator::provision());
        spawn(faults::cause_faults());
        if is_mixed {
            spawn(migration::request_finalizing());
            spawn(migration::roll_members_back());
        }
        sleep(random::millis(6000..14_000)).await;

        tracing::info!("calm");
        faults::end_faults();
        eventually("every member takes a write", every_member_writes).await;
        eventually("every lease has expired", async || {
            world().oracle.borrow().latest().leases.is_empty()
        })
        .await;
        if is_mixed {
            migration::complete().await;
            eventually("every member takes a native write", every_member_writes).await;
        }
        eventually("the watchers have caught up", async || {
            watchers.have_seen(world().oracle.borrow().latest().revision)
        })
        .await;
        eventually("every member that knows it is removed has left", async || {
            let knows = |host: &Rc<Host>| {
                host.running().is_some_and(|it| it.server.store.view().members.was_removed(host.id))
            };
            !world().hosts().iter().any(knows)
        })
        .await;
        eventually("all members are at one index", async || have_equal_hashes()).await;
    })
}

/// Returns the hosts of all members, or `None` while some member has none.
fn hosts_of_members() -> Option<Vec<Rc<Host>>> {
    let members = world().oracle.borrow().members();
    members.iter().map(|member| world().host(member.id)).collect()
}

pub async fn every_member_writes() -> bool {
    let Some(hosts) = hosts_of_members().filter(|all| all.iter().all(|host| host.is_serving()))
    else {
        return false;
    };
    let writes = join_all(hosts.iter().map(|host| workload::write(host, workload::any_put())));
    timeout(Duration::from_secs(1), writes).await.is_ok_and(|indexes| !indexes.contains(&None))
}

/// Returns false if they cannot be compared yet.
fn have_equal_hashes() -> bool {
    let view = |host: &Rc<Host>| Some((host.id, host.running()?.server.store.view()));
    let views = hosts_of_members().and_then(|hosts| hosts.iter().map(view).collect());
    let Some(views): Option<Vec<_>> = views else { return false };
    if views.iter().any(|(_, view)| view.applied != views[0].1.applied) {
        return false;
    }
    let first = views[0].1.hash_all().unwrap();
    for (id, view) in &views {
        world().oracle.borrow_mut().check_loaded(*id, view);
        assert_eq!(view.hash_all().unwrap(), first, "equal hashes: member {id} differs at the end");
    }
    true
}
