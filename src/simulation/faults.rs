//! What goes wrong. Faults overlap, and each run draws from only some of the kinds, which reaches
//! deeper than all of them at once would.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use tracing::info;

use super::clock::{self, sleep};
use super::host::Host;
use super::network::{Cut, Link, Network, Weather};
use super::random::{self, millis, percent, pick};
use super::world::{count, world};
use super::{executor, workload};

#[derive(Clone, Copy, Debug)]
enum Fault {
    Weather,
    Partition,
    OneWayPartition,
    /// Messages wait, as on a connection that retransmits.
    Stall,
    Pause,
    /// A pause that hides from its victim what happened meanwhile.
    Coma,
    Slander,
    Kill,
    PowerCut,
    Blackout,
    FailedWrite,
    /// The next sync fails, with several sectors to write.
    FailedLargeWrite,
    SlowLog,
    SlowBackend,
    SlowApplier,
}

const FAULTS: [Fault; 15] = [
    Fault::Weather,
    Fault::Partition,
    Fault::OneWayPartition,
    Fault::Stall,
    Fault::Pause,
    Fault::Coma,
    Fault::Slander,
    Fault::Kill,
    Fault::PowerCut,
    Fault::Blackout,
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
        world.network.borrow_mut().weather = weather(&[0, 1, 5]);
    }
    loop {
        sleep(millis(0..pace)).await;
        if world.is_calm.get() {
            return;
        }
        let victim = world.leader().filter(|_| percent(60)).unwrap_or_else(|| pick(&world.hosts()));
        let length = millis(0..pick(&[300, 2500, 5000]));
        executor::spawn(pick(&kinds).strike(victim, length));
    }
}

pub fn end_faults() {
    let world = world();
    world.is_calm.set(true);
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
    async fn strike(self, victim: Rc<Host>, length: Duration) {
        info!(victim = victim.id, ?length, "fault: {self:?}");
        let (world, cut) = (world(), Some(pick(&[Cut::Silent, Cut::Noticed])));
        let others =
            Vec::from_iter(world.hosts().iter().map(|it| it.id).filter(|&id| id != victim.id));
        let outward = Vec::from_iter(others.iter().map(|&other| (victim.id, other)));
        let inward = Vec::from_iter(others.iter().map(|&other| (other, victim.id)));
        let both_ways = [&outward[..], &inward].concat();
        match self {
            Self::Weather => {
                let before = std::mem::replace(
                    &mut world.network.borrow_mut().weather,
                    weather(&[0, 10, 40]),
                );
                sleep(length).await;
                if !world.is_calm.get() {
                    world.network.borrow_mut().weather = before;
                }
            }
            Self::Partition => {
                let ally = random::any(others.clone()).filter(|_| others.len() > 2 && percent(50));
                let side = Vec::from_iter(ally.into_iter().chain([victim.id]));
                let rest = others.iter().filter(|other| !side.contains(other));
                let links = rest.flat_map(|&a| side.iter().flat_map(move |&b| [(a, b), (b, a)]));
                sever(&Vec::from_iter(links), cut, length).await;
            }
            Self::OneWayPartition => {
                count("one-way partitions");
                let some = both_ways.into_iter().filter(|_| percent(40)).collect();
                sever(&pick(&[outward, inward, some]), cut, length).await;
            }
            Self::Stall => {
                let until = clock::elapsed() + length;
                each(&pick(&[outward, inward, both_ways]), |link| link.busy_until = until);
            }
            Self::Pause => pause(&victim, length).await,
            Self::Coma => {
                // Whatever answers these is under way when the victim stops hearing.
                (0..3).for_each(|_| workload::read(&victim));
                sleep(millis(0..4)).await;
                let outage = length + millis(0..1500);
                tokio::join!(biased; pause(&victim, length), sever(&both_ways, cut, outage));
            }
            Self::Slander => {
                let links = Vec::from_iter(inward.into_iter().filter(|_| percent(70)));
                each(&links, |link| link.is_slandered = true);
                sleep(length).await;
                each(&links, |link| link.is_slandered = false);
            }
            Self::Kill => {
                count("kills");
                victim.kill();
                victim.start_after(length);
            }
            Self::PowerCut => {
                count("power cuts");
                victim.cut_power();
                if percent(20) {
                    victim.injector.fail_after(random::within(0..4));
                }
                victim.start_after(length);
            }
            Self::Blackout => {
                count("blackouts");
                // Writes are under way, on some disks and not on others.
                (0..3).for_each(|_| drop(workload::write(&victim, workload::any_put())));
                sleep(millis(0..8)).await;
                for host in world.hosts() {
                    host.cut_power();
                    host.start_after(millis(0..1000));
                }
            }
            Self::FailedWrite => victim.injector.fail_after(random::within(0..12)),
            Self::FailedLargeWrite => {
                victim.injector.fail_after(0);
                drop(workload::write(&victim, workload::large_put()));
            }
            Self::SlowLog => slow(&victim.log_delay, length).await,
            Self::SlowBackend => slow(&victim.backend_delay, length).await,
            Self::SlowApplier => slow(&victim.apply_delay, length).await,
        }
    }
}

fn weather(chances: &[u64]) -> Weather {
    let [loss, duplication, straggling, delay] = [(); 4].map(|()| pick(chances));
    Weather { loss, duplication, straggling, delay }
}

fn each(links: &[(u64, u64)], change: impl Fn(&mut Link)) {
    let world = world();
    links.iter().for_each(|&(from, to)| change(world.network.borrow_mut().link(from, to)));
}

async fn sever(links: &[(u64, u64)], cut: Option<Cut>, length: Duration) {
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
