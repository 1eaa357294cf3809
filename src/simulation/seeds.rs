//! The tests that make random runs. `scripts/simulate` chooses other seeds through `SIMULATION_SEEDS`.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{env, panic, thread};

use parking_lot::Mutex;

use super::world::EventCounts;
use super::{random_run, trace};

const USUAL_SEEDS: Range<u64> = 0..200;
/// After this many, no further seed is begun.
const MAX_FAILURES: usize = 10;

/// The events that the usual number of seeds must produce. If one is missing, the faults no longer
/// reach that part of the code.
const REQUIRED_EVENTS: [&str; 52] = [
    "aborts of finalizing",
    "batches of numbers",
    "blackouts",
    "clocks set back",
    "defragments",
    "expiries by revocation",
    "failed recoveries",
    "failed writes",
    "false signs of a leader's death heeded",
    "followers removed",
    "installs finished by recovery",
    "kills",
    "leaders",
    "leaders moved",
    "leaders removed",
    "lease checkpoints",
    "leases expired",
    "leases renewed",
    "leases renewed while the applier is behind",
    "leases revoked",
    "members added",
    "members promoted",
    "messages cut off",
    "messages delayed",
    "messages lost",
    "messages overtaken",
    "messages repeated",
    "migrations finalized",
    "one-way partitions",
    "pauses",
    "power cuts",
    "progress notices",
    "reads of the log for a follower",
    "reads of watch history",
    "reads refused as stale",
    "reads under a leader lease",
    "rollbacks",
    "rollbacks refused",
    "snapshots failed",
    "snapshots installed",
    "snapshots installed during a defragment",
    "snapshots offered during another",
    "stale lease reviews",
    "stops at a step of the migration",
    "torn writes",
    "void commits of finalizing",
    "waits of the applier",
    "watchers compacted",
    "wrapped entries after finalizing",
    "writes of unknown fate",
    "writes on all voters",
    "writes short of all voters",
];

#[test]
fn every_seed_passes_every_check() {
    let seeds = env::var("SIMULATION_SEEDS").map_or(USUAL_SEEDS, |text| {
        let parsed =
            text.split_once("..").and_then(|(a, b)| Some(a.parse().ok()?..b.parse().ok()?));
        parsed.expect("SIMULATION_SEEDS is like 0..200")
    });
    let count = seeds.clone().count();
    if count == 1 {
        return println!("{:#?}", trace::printing(|| random_run::run(seeds.start)));
    }
    let (event_counts, failed) = run_in_parallel(seeds);
    assert!(
        failed.is_empty(),
        "seeds {failed:?} failed; replay one with `scripts/simulate --replay`"
    );
    println!("{count} seeds passed");
    event_counts.iter().for_each(|(what, times)| println!("{times:>12} {what}"));
    if count >= USUAL_SEEDS.count() {
        let missed =
            Vec::from_iter(REQUIRED_EVENTS.iter().filter(|what| !event_counts.contains_key(*what)));
        assert!(missed.is_empty(), "no seed reached {missed:?}");
    }
}

/// Each thread has its own hash keys, addresses and `thread_rng`.
#[test]
fn a_seed_replays_exactly() {
    let run = |seed| thread::spawn(move || random_run::run(seed)).join().unwrap();
    let outcomes = Vec::from_iter((0..10).map(run));
    for (seed, outcome) in (0..).zip(&outcomes) {
        assert_eq!(*outcome, run(seed), "seed {seed}");
    }
    assert!(outcomes.windows(2).all(|pair| pair[0].history != pair[1].history));
}

/// Returns the sum of the event counts, and the seeds that failed.
fn run_in_parallel(seeds: Range<u64>) -> (EventCounts, Vec<u64>) {
    let (next, event_counts, failed) =
        (AtomicU64::new(seeds.start), Mutex::new(EventCounts::new()), Mutex::new(vec![]));
    let work = || {
        while let seed = next.fetch_add(1, Ordering::Relaxed)
            && seed < seeds.end
            && failed.lock().len() < MAX_FAILURES
        {
            match panic::catch_unwind(|| random_run::run(seed)) {
                Ok(outcome) => {
                    let mut event_counts = event_counts.lock();
                    outcome
                        .event_counts
                        .iter()
                        .for_each(|(what, n)| *event_counts.entry(what).or_default() += n);
                }
                Err(_) => {
                    eprintln!("seed {seed} failed");
                    failed.lock().push(seed);
                }
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    let mut failed = failed.into_inner();
    failed.sort_unstable();
    (event_counts.into_inner(), failed)
}
