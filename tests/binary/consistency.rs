//! Tests the consistency levels through the client. The simulation checks their guarantees under
//! faults.

use std::process::Command;
use std::time::Duration;

use chainfire_client::{Error, ReadConsistency, WriteConsistency};
use rustix::process::Signal;

use crate::fleet::{CHAINFIRE, eventually, leader_first, start_cluster};

#[allow(dead_code)]
#[path = "../../chainfire-client/examples/consistency.rs"]
mod example;

#[tokio::test]
async fn each_level_needs_only_the_members_that_it_says() -> Result<(), Error> {
    let mut members = start_cluster(CHAINFIRE, 3, "http", &[]).await;
    leader_first(&mut members).await;
    example::run(&members[1].endpoint()).await?;
    let client = members[1].client();
    let reading = |level| client.with_reads(level).with_timeout(Duration::from_secs(2));
    let hour = ReadConsistency::Bounded(Duration::from_secs(3600));

    members[2].stop(Signal::KILL);
    let write = client.with_writes(WriteConsistency::All).put("k", "v").await;
    assert!(
        matches!(&write, Err(Error::UnknownOutcome(why)) if why.contains("may have committed")),
        "{write:?}"
    );
    assert_eq!(client.get_str("k").await?.as_deref(), Some("v"));
    let dreamer = members[1].client().with_reads(ReadConsistency::Sequential);
    dreamer.note_revision(1000);
    assert_eq!(dreamer.get("k").await, Err(Error::FutureRevision));

    members[0].stop(Signal::KILL);
    for level in [ReadConsistency::Local, ReadConsistency::Sequential, hour] {
        assert_eq!(reading(level).get_prefix("k").await?.len(), 1, "{level:?}");
    }
    client.note_revision(client.seen_revision() + 1);
    let instant = ReadConsistency::Bounded(Duration::ZERO);
    for level in [ReadConsistency::Linearizable, ReadConsistency::Sequential, instant] {
        assert!(matches!(reading(level).get("k").await, Err(Error::Unavailable(_))), "{level:?}");
    }
    Ok(())
}

#[tokio::test]
async fn under_its_lease_a_leader_reads_without_its_followers_but_not_for_long() {
    let mut members = start_cluster(CHAINFIRE, 3, "http", &["--election-timeout=1500"]).await;
    let endpoints = format!("--endpoints={}", members[0].endpoint());
    let output = Command::new(CHAINFIRE).args(["leader-lease", "on", &endpoints]).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "The leader lease is on.\n");

    leader_first(&mut members).await;
    let client = members[0].client().with_timeout(Duration::from_millis(300));
    eventually("a read needs no follower", async || {
        client.get("k").await.ok()?;
        members[1..].iter().for_each(|follower| follower.signal(Signal::STOP));
        let read = client.get("k").await;
        if read.is_err() {
            members[1..].iter().for_each(|follower| follower.signal(Signal::CONT));
        }
        read.ok()
    })
    .await;
    eventually("the lease has run out", async || client.get("k").await.err()).await;
}
