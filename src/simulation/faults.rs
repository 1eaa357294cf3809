//! The faults that a run injects. They overlap, and each run draws from only some of the kinds, which
//! finds more bugs than all kinds at once would.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use tracing::info;

use super::clock::{self, sleep};
use super::host::Host;
use super::network::{Cut, FaultRates, Link, Network};
use super::random::{self, millis, percent, pick};
use super::world::{count, world};
use super::{executor, workload};

#[derive(Clone, Copy, Debug)]
enum Fault {
    LossyNetwork,
    Partition,
    OneWayPartition,
    /// Messages wait, as on a connection that retransmits.
    Stall,
    Pause,
    /// A pause after which the member has missed all that happened meanwhile.
    PauseAndPartition,
    /// The member's peers are told that it seems dead, although it is not.
    FalseSignOfDeath,
    Kill,
    PowerCut,
    PowerCutEverywhere,
    FailedWrite,
    /// The next sync fails, with several sectors to write.
    FailedLargeWrite,
    SlowLog,
    SlowBackend,
    SlowApplier,
}

const FAULTS: [Fault; 15] = [
    Fault::LossyNetwork,
    Fault::Partition,
    Fault::OneWayPartition,
    Fault::Stall,
    Fault::Pause,
    Fault::PauseAndPartition,
    Fault::FalseSignOfDeath,
    Fault::Kill,
    Fault::PowerCut,
    Fault::PowerCutEverywhere,
    Fault::FailedWrite,
    Fault::FailedLargeWrite,
    Fault::SlowLog,
    Fault::SlowBackend,
    Fault::SlowApplier,
];

pub async fn cause_faults() {
    let (world, pace) = (world(), pick(&[1000, 2000, 4000]));
    let kinds = Vec::from_iter((0..random::within(2..9)).map(|_| pick(&FAULTS)));
    if percent(50) {
        world.network.borrow_mut().fault_rates = fault_rates(&[0, 1, 5]);
    }
    loop {
        sleep(millis(0..pace)).await;
        if world.faults_ended.get() {
            return;
        }
        let target = world.leader().filter(|_| percent(60)).unwrap_or_else(|| pick(&world.hosts()));
        let length = millis(0..pick(&[300, 2500, 5000]));
        executor::spawn(pick(&kinds).inject(target, length));
    }
}

pub fn end_faults() {
    let world = world();
    world.faults_ended.set(true);
    world.network.replace(Network::default());
    for host in world.hosts() {
        host.injector.disarm();
        for delay in [&host.log_delay, &host.backend_delay, &host.apply_delay] {
            delay.take();
        }
        host.running().inspect(|running| running.process.resume());
        host.start();
    }
}

impl Fault {
    async fn inject(self, target: Rc<Host>, length: Duration) {
        info!(target = target.id, ?length, "fault: {self:?}");
        let (world, cut) = (world(), Some(pick(&[Cut::Silent, Cut::Noticed])));
        let others =
            Vec::from_iter(world.hosts().iter().map(|it| it.id).filter(|&id| id != target.id));
        let outward = Vec::from_iter(others.iter().map(|&other| (target.id, other)));
        let inward = Vec::from_iter(others.iter().map(|&other| (other, target.id)));
        let both_ways = [&outward[..], &inward].concat();
        match self {
            Self::LossyNetwork => {
                let before = std::mem::replace(
                    &mut world.network.borrow_mut().fault_rates,
                    fault_rates(&[0, 10, 40]),
                );
                sleep(length).await;
                if !world.faults_ended.get() {
                    world.network.borrow_mut().fault_rates = before;
                }
            }
            Self::Partition => {
                let ally = random::any(others.clone()).filter(|_| others.len() > 2 && percent(50));
                let side = Vec::from_iter(ally.into_iter().chain([target.id]));
                let rest = others.iter().filter(|other| !side.contains(other));
                let links = rest.flat_map(|&a| side.iter().flat_map(move |&b| [(a, b), (b, a)]));
                cut_links(&Vec::from_iter(links), cut, length).await;
            }
            Self::OneWayPartition => {
                count("one-way partitions");
                let some = both_ways.into_iter().filter(|_| percent(40)).collect();
                cut_links(&pick(&[outward, inward, some]), cut, length).await;
            }
            Self::Stall => {
                let until = clock::elapsed() + length;
                each(&pick(&[outward, inward, both_ways]), |link| link.busy_until = until);
            }
            Self::Pause => pause(&target, length).await,
            Self::PauseAndPartition => {
                // The responses to these reads are in flight when the member is cut off.
                (0..3).for_each(|_| workload::read(&target));
                sleep(millis(0..4)).await;
                let outage = length + millis(0..1500);
                tokio::join!(biased; pause(&target, length), cut_links(&both_ways, cut, outage));
            }
            Self::FalseSignOfDeath => {
                let links = Vec::from_iter(inward.into_iter().filter(|_| percent(70)));
                each(&links, |link| link.reports_dead = true);
                sleep(length).await;
                each(&links, |link| link.reports_dead = false);
            }
            Self::Kill => {
                count("kills");
                target.kill();
                target.start_after(length);
            }
            Self::PowerCut => {
                count("power cuts");
                target.cut_power();
                if percent(20) {
                    target.injector.fail_after(random::within(0..4));
                }
                target.start_after(length);
            }
            Self::PowerCutEverywhere => {
                count("blackouts");
                // Writes are under way, on some disks and not on others.
                (0..3).for_each(|_| drop(workload::write(&target, workload::any_put())));
                sleep(millis(0..8)).await;
                for host in world.hosts() {
                    host.cut_power();
                    host.start_after(millis(0..1000));
                }
            }
            Self::FailedWrite => target.injector.fail_after(random::within(0..12)),
            Self::FailedLargeWrite => {
                target.injector.fail_after(0);
                drop(workload::write(&target, workload::large_put()));
            }
            Self::SlowLog => slow(&target.log_delay, length).await,
            Self::SlowBackend => slow(&target.backend_delay, length).await,
            Self::SlowApplier => slow(&target.apply_delay, length).await,
        }
    }
}

fn fault_rates(chances: &[u64]) -> FaultRates {
    let [loss, duplication, reordering, delay] = [(); 4].map(|()| pick(chances));
    FaultRates { loss, duplication, reordering, delay }
}

fn each(links: &[(u64, u64)], change: impl Fn(&mut Link)) {
    let world = world();
    links.iter().for_each(|&(from, to)| change(world.network.borrow_mut().link(from, to)));
}

async fn cut_links(links: &[(u64, u64)], cut: Option<Cut>, length: Duration) {
    each(links, |link| link.cut = cut);
    sleep(length).await;
    each(links, |link| link.cut = None);
}

async fn pause(host: &Host, length: Duration) {
    if let Some(process) = host.running().map(|running| running.process.clone()) {
        count("pauses");
        process.pause();
        sleep(length).await;
        process.resume();
    }
}

async fn slow(delay: &Cell<Duration>, length: Duration) {
    delay.set(pick(&[millis(10..100), millis(100..1000), length]));
    sleep(length).await;
    delay.take();
}
