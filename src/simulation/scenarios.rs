//! Single faults in an otherwise healthy cluster, with etcd's timeouts, and what must follow.

use std::rc::Rc;
use std::time::Duration;

use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::migration_step::Kind as Step;

use super::clock::{self, sleep, timeout};
use super::host::Host;
use super::network::Cut;
use super::random::{millis, pick, within};
use super::random_run::every_member_writes;
use super::workload::{any_put, large_put, read, write};
use super::world::{self, INITIAL_POSITION, Setup, counted, eventually, world};
use super::{executor, migration};
use crate::halt::Cause;
use crate::raft;
use crate::server::{Command, Error, Limits};
use crate::storage::wal;
use crate::store::LeaseId;
use crate::store::testing::grant;

const SECOND: Duration = Duration::from_secs(1);

/// Runs `script` once the cluster serves clients, with its leader and its followers.
fn scenario(
    seeds: u64,
    setup: impl Fn() -> Setup,
    script: impl AsyncFn(Rc<Host>, Vec<Rc<Host>>) + Copy + 'static,
) {
    for seed in 0..seeds {
        println!("seed {seed}");
        world::run(seed, &setup, async move || {
            eventually("the cluster is at work", every_member_writes).await;
            sleep(millis(0..100)).await;
            let (leader, mut followers) = (world().leader().unwrap(), world().hosts());
            followers.retain(|host| host.id != leader.id);
            script(leader, followers).await;
        });
    }
}

fn three() -> Setup {
    Setup::ordinary(3)
}

/// The term of each member that runs.
fn terms() -> Vec<u64> {
    let running = world().hosts().into_iter().filter_map(|host| host.running());
    running.map(|running| running.server.raft.leadership().term.0).collect()
}

/// Writes one key after another for a while. Returns the longest that one took.
async fn keep_writing(host: &Host, length: Duration) -> Duration {
    let (end, mut longest) = (clock::now() + length, Duration::ZERO);
    while clock::now() < end {
        let began = clock::now();
        write(host, any_put()).await.expect("no write fails");
        longest = longest.max(clock::now() - began);
        sleep(millis(0..length.as_millis() as u64 / 30)).await;
    }
    longest
}

fn slander(by: &[Rc<Host>], leader: &Host) {
    by.iter()
        .for_each(|by| world().network.borrow_mut().link(by.id, leader.id).reports_dead = true);
}

#[test]
fn a_slow_leader_disk_causes_no_election() {
    scenario(5, three, async |leader, followers| {
        let before = terms();
        leader.log_delay.set(millis(1000..2800));
        let longest = keep_writing(&followers[0], 15 * SECOND).await;
        assert_eq!(terms(), before);
        assert!(longest < SECOND / 10, "the followers' disks make a quorum");
    });
}

#[test]
fn a_leader_whose_disk_hangs_steps_down_once() {
    scenario(5, three, async |leader, followers| {
        let term = terms()[0];
        leader.log_delay.set(Duration::MAX);
        keep_writing(&followers[0], 15 * SECOND).await;
        assert_ne!(world().leader().unwrap().id, leader.id);
        assert_eq!(terms(), [term + 1; 3]);
        leader.log_delay.take();
        eventually("it is back", every_member_writes).await;
    });
}

#[test]
fn a_killed_leader_is_replaced_within_four_heartbeats() {
    scenario(40, three, async |leader, followers| {
        executor::spawn(async move {
            sleep(millis(0..100)).await;
            leader.kill();
        });
        let gap = keep_writing(&followers[within(0..2) as usize], SECOND / 5).await;
        assert!((SECOND / 10..SECOND * 43 / 100).contains(&gap), "{gap:?}");
    });
}

#[test]
fn a_leader_that_only_falls_silent_is_given_its_election_timeout() {
    scenario(5, three, async |leader, followers| {
        leader.cut_power();
        assert!(keep_writing(&followers[0], SECOND / 5).await > SECOND * 8 / 10);
    });
}

/// Each of these would otherwise have a successor elected well within the old leader's lease.
#[test]
fn no_one_is_elected_while_a_leader_that_is_cut_off_has_its_lease() {
    scenario(40, three, async |leader, followers| {
        let server = leader.running().unwrap().server.clone();
        server.reads.set_leader_lease(true).await.unwrap();
        eventually("the lease serves a read", async || {
            read(&leader);
            world().metrics.reads_under_lease.get() > 0
        })
        .await;
        let cut_off = |follower: &Rc<Host>| {
            for (from, to) in [(leader.id, follower.id), (follower.id, leader.id)] {
                world().network.borrow_mut().link(from, to).cut = Some(Cut::Silent);
            }
        };
        let trouble = within(0..4);
        if trouble == 0 {
            let successor = followers[0].id;
            leader.call(async move |member| {
                member.server.membership.move_leader(successor.into()).await
            });
            sleep(millis(0..3)).await;
        }
        if trouble == 3 {
            // One is asking for votes already when the other restarts, and forgets its leader.
            cut_off(&followers[1]);
            sleep(millis(2000..4000)).await;
        }
        followers.iter().for_each(cut_off);
        match trouble {
            1 => slander(&followers, &leader),
            2 => followers.iter().for_each(|follower| {
                follower.cut_power();
                follower.start();
            }),
            3 => {
                followers[0].cut_power();
                followers[0].start();
            }
            _ => {}
        }
        for _ in 0..100 {
            drop(write(&followers[0], any_put()));
            read(&leader);
            sleep(millis(10..30)).await;
        }
    });
}

#[test]
fn false_signs_of_death_never_depose_a_leader_whose_heartbeats_arrive() {
    scenario(
        10,
        || Setup::ordinary(pick(&[2, 3, 5])),
        async |leader, followers| {
            let before = terms();
            slander(&followers, &leader);
            keep_writing(&followers[0], 2 * SECOND).await;
            sleep(3 * SECOND).await;
            assert_eq!(terms(), before);
        },
    );
}

#[test]
fn a_minority_that_gives_the_leader_up_changes_nothing() {
    for pre_vote in [true, false] {
        let setup = || {
            let mut setup = Setup::ordinary(5);
            setup.config.pre_vote = pre_vote;
            setup
        };
        scenario(5, setup, async |leader, followers| {
            let before = terms();
            slander(&followers[..2], &leader);
            for cut in [Some(Cut::Noticed), None] {
                for follower in &followers[..2] {
                    world().network.borrow_mut().link(leader.id, follower.id).cut = cut;
                }
                sleep(SECOND * 7 / 10).await;
            }
            assert_eq!(terms(), before);
        });
    }
}

#[test]
fn a_wiped_member_stops_and_names_the_command_that_replaces_it() {
    scenario(5, three, async |leader, followers| {
        let (world, id) = (world(), followers[0].id);
        followers[0].kill();
        let wiped = Host::new(id, &world.oracle.borrow().members(), INITIAL_POSITION, None);
        world.oracle.borrow_mut().wiped = Some(id);
        world.hosts.borrow_mut().insert(id, wiped.clone());
        wiped.start();
        eventually("it stops", async || wiped.running().is_none()).await;
        let Some(Cause::Failed(cause)) = wiped.stop_cause.take() else { panic!("it did not fail") };
        assert!(cause.contains(&format!("`chainfire member replace {id:x}`")), "{cause}");
        keep_writing(&leader, SECOND / 5).await;
    });
}

#[test]
fn a_follower_catches_up_with_one_slow_snapshot_while_writes_go_on() {
    let setup = || {
        let mut setup = three();
        setup.config.snapshot_catchup_entries = 3;
        setup.limits.raft = raft::Limits {
            max_inflight_bytes: 20_000,
            max_log_cache_bytes: 10_000,
            ..setup.limits.raft
        };
        setup.log = wal::Options { segment_bytes: 16 << 10, segments_to_keep: 1 };
        setup
    };
    scenario(3, setup, async |leader, followers| {
        // Otherwise the install might be made to fail.
        world().faults_ended.set(true);
        followers[0].kill();
        executor::spawn(async move {
            loop {
                write(&leader, large_put()).await.expect("no write fails");
                sleep(SECOND / 30).await;
            }
        });
        sleep(2 * SECOND).await;
        followers[0].backend_delay.set(2 * SECOND);
        followers[0].start();
        eventually("it serves", async || followers[0].is_serving()).await;
        assert_eq!(counted("snapshots installed"), 1);
        assert!(counted("reads of the log for a follower") > 0);
    });
}

/// The lease has a checkpoint at first, so one renewal must commit an entry of its own.
#[test]
fn a_renewal_waits_only_for_the_entries_of_its_own_lease() {
    scenario(5, three, async |leader, followers| {
        let server = followers[0].running().unwrap().server.clone();
        let renew = async |id| timeout(SECOND / 10, server.lessor.renew(LeaseId(id))).await.ok();
        write(&followers[0], grant(1, 3)).await.unwrap();
        write(&followers[0], grant(2, 60)).await.unwrap();
        sleep(2 * SECOND).await;
        assert_eq!(counted("lease checkpoints"), 1);

        leader.apply_delay.set(Duration::MAX);
        write(&followers[0], Kind::RevokeLease(2)).await.unwrap();
        write(&followers[0], grant(3, 60)).await.unwrap();
        for _ in 0..10 {
            assert_eq!((renew(1).await, renew(4).await), (Some(Ok(Some(3))), Some(Ok(None))));
            assert_eq!((renew(2).await, renew(3).await), (None, None));
            sleep(SECOND / 2).await;
        }
        leader.apply_delay.take();
        sleep(SECOND).await;
        let answers = [renew(1).await, renew(2).await, renew(3).await];
        assert_eq!(answers, [Some(3), None, Some(60)].map(|ttl| Some(Ok(ttl))));
    });
}

#[test]
fn a_leader_that_is_cut_off_renews_no_lease() {
    scenario(5, three, async |leader, followers| {
        write(&leader, grant(1, 60)).await.unwrap();
        for follower in &followers {
            world().network.borrow_mut().link(leader.id, follower.id).cut = Some(Cut::Silent);
        }
        let renewal = leader.call(async |member| member.server.lessor.renew(LeaseId(1)).await);
        assert!(timeout(SECOND / 2, renewal).await.is_err());
    });
}

#[test]
fn writes_are_refused_for_a_backlog_of_the_applier_and_not_for_a_burst() {
    let raft = raft::Limits { max_unapplied_entries: 20, ..raft::Limits::DEFAULT };
    let setup = || Setup { limits: Limits { raft, ..Limits::DEFAULT }, ..three() };
    scenario(3, setup, async |leader, _| {
        let server = leader.running().unwrap().server.clone();
        let burst = || (0..100).for_each(|_| drop(write(&leader, any_put())));
        leader.apply_delay.set(SECOND / 30);
        for _ in 0..5 {
            burst();
            server.proposer.propose(Command::untyped(any_put())).await.unwrap();
        }
        assert_eq!(counted("writes refused while the applier is behind"), 0);

        leader.apply_delay.set(Duration::MAX);
        burst();
        sleep(SECOND / 2).await;
        assert_eq!(
            server.proposer.propose(Command::untyped(any_put())).await.unwrap_err(),
            Error::TooManyRequests
        );
        let announced = leader.call(async |member| member.server.membership.publish().await);
        sleep(SECOND / 2).await;
        leader.apply_delay.take();
        assert_eq!(announced.await, Ok(Ok(())));
        eventually("it takes writes again", every_member_writes).await;
    });
}

/// The coordinator stops just after its `prepare`, which a member that has become etcd skips.
#[test]
fn an_abandoned_attempt_to_finalize_is_aborted_even_under_an_etcd_leader() {
    scenario(
        3,
        || three().beside_etcd(true),
        async |leader, followers| {
            world().faults_ended.set(true);
            let etcd = &followers[0];
            etcd.kill();
            assert!(migration::roll_back(etcd));
            etcd.start();
            eventually("it is back", every_member_writes).await;
            let server = leader.running().unwrap().server.clone();
            server.membership.move_leader(etcd.id.into()).await.unwrap();
            assert!(!migration::finalize_through(&leader).await);
            server.proposer.propose(Command::migration_step(Step::Prepare(true))).await.unwrap();
            leader.kill();
            assert!(!migration::roll_back(&leader));

            leader.start();
            let is_aborted = async || world().oracle.borrow().mode.prepared_index().is_none();
            eventually("the attempt is aborted", is_aborted).await;
            sleep(SECOND).await;
            leader.kill();
            assert!(migration::roll_back(&leader));
        },
    );
}
