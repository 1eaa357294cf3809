//! Clients of timestamps and ids, while the members' wall clocks jump about.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use super::clock::sleep;
use super::executor::spawn;
use super::random::{any, millis, percent, pick, within};
use super::world::{count, world};
use crate::services::tso::Sequence;

/// Steps one member's clock at a time, to anywhere within a few seconds or within hours.
pub async fn step_clocks() {
    while !world().faults_ended.get() {
        sleep(millis(0..2000)).await;
        if let Some(host) = any(world().hosts()) {
            let spread = pick(&[5, 5, 10_000]);
            let offset = Duration::from_secs(1_000_000 - spread + within(0..2 * spread));
            if host.clock_offset.replace(offset) > offset {
                count("clocks set back");
            }
        }
    }
}

/// No number comes twice, and each is above all that had come when it was asked for.
pub async fn take_numbers(sequence: Sequence) {
    // The end of each batch, by its first number.
    let taken = Rc::new(RefCell::new(BTreeMap::<u64, u64>::new()));
    while !world().faults_ended.get() {
        sleep(if percent(30) { millis(0..3) } else { millis(0..400) }).await;
        let Some(host) = world().any_server() else { continue };
        let (taken, wanted) = (taken.clone(), pick(&[1, 1, 100, 65_536]));
        let floor = taken.borrow().last_key_value().map_or(1, |(_, &end)| end);
        let response =
            host.call(async move |member| member.services.tso.allocate(sequence, wanted).await);
        spawn(async move {
            let Ok(Ok((_, batch))) = response.await else { return };
            let (first, end, mut taken) =
                (batch.first, batch.first + u64::from(wanted), taken.borrow_mut());
            assert!(first >= floor, "{sequence:?}: {first} came after {floor} had been reached");
            let overlaps = taken.range(..end).next_back().is_some_and(|(_, &other)| other > first);
            assert!(!overlaps, "{sequence:?}: some of {first}..{end} came twice");
            taken.insert(first, end);
            count("batches of numbers");
        });
    }
}
