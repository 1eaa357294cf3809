//! Tests timestamps and ids while real processes are killed and paused. The simulation adds clocks
//! that jump.

use std::cell::{Cell, RefCell};
use std::time::{Duration, SystemTime};

use chainfire_client::Reason;
use futures_util::future::join_all;
use rustix::process::Signal;

use super::{disrupt_leaders, reason, single_member};
use crate::fleet::{CHAINFIRE, Server, start_cluster};

#[tokio::test]
async fn numbers_only_rise_through_kills_and_pauses() {
    let mut members = start_cluster(CHAINFIRE, 3, "http", &[]).await;
    let clients = Vec::from_iter(members.iter().map(Server::client));
    let (completed, taken) = (Cell::new(0), [(); 2].map(|()| RefCell::new(Vec::new())));
    let highest = [Cell::new(0), Cell::new(0)];
    let take = async |nth: usize| {
        let (client, kind) = (clients[nth % 3].with_timeout(Duration::from_secs(3)), nth % 2);
        loop {
            let floor = highest[kind].get();
            let batch =
                if kind == 0 { client.timestamps(7).await } else { client.alloc_ids(7).await };
            let Ok(batch) = batch else { continue };
            assert!(
                batch.start >= floor && batch.end == batch.start + 7,
                "{batch:?} after {floor}"
            );
            highest[kind].update(|highest| highest.max(batch.end));
            taken[kind].borrow_mut().push(batch);
            completed.update(|count| count + 1);
        }
    };
    let faults = [Signal::KILL, Signal::STOP, Signal::KILL, Signal::STOP];
    tokio::select! {
        _ = join_all((0..6).map(take)) => {}
        () = disrupt_leaders(&mut members, &faults, &completed, 100) => {}
    }
    for mut batches in taken.map(RefCell::into_inner) {
        batches.sort_by_key(|batch| batch.start);
        assert!(batches.len() > 100 && batches.windows(2).all(|pair| pair[0].end <= pair[1].start));
    }
}

#[tokio::test]
async fn timestamps_follow_the_clock_and_ids_begin_at_one() {
    let member = single_member().await;
    let (client, millis) =
        (member.client(), || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64);
    let (before, timestamp, after) = (millis(), client.timestamp().await.unwrap(), millis());
    assert!((before..=after).contains(&(timestamp >> 16)));
    assert_eq!((client.alloc_ids(3).await, client.alloc_ids(0).await), (Ok(1..4), Ok(4..5)));
    assert_eq!(reason(client.timestamps(65_537).await), Err(Reason::Invalid));
}
