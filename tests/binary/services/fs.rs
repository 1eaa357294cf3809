//! Tests the file-system metadata service against the model in `fs_model`.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use chainfire_client::fs::{Attributes, FsEvent, FsEventKind, Mount, Place, ROOT};
use chainfire_client::{Client, Error, Feed, Quota, Reason};
use futures_util::future::join_all;
use futures_util::{StreamExt, TryStreamExt};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rustix::process::Signal;

use super::fs_model::{Model, Op};
use super::{disrupt_leaders, reason, single_member};
use crate::fleet::{CHAINFIRE, Server, client_of, eventually, start_cluster, within_timeout};

#[allow(dead_code)]
#[path = "../../../chainfire-client/examples/files.rs"]
mod example;

async fn registered(client: &Client, name: &str) -> Mount {
    let mount = client.mount(name);
    mount.register().await.unwrap();
    mount
}

async fn count_keys(client: &Client, mount: &str, folder: &str) -> usize {
    client.get_prefix(format!("/_chainfire/fs/data/{mount}/tree/{folder}")).await.unwrap().len()
}

async fn compact_all(client: &Client) {
    let revision = client.put("any", "").await.unwrap();
    assert!(matches!(client.compact(revision).await, Ok(()) | Err(Error::Compacted { .. })));
}

/// The mounts are tested concurrently, so that their requests share transactions.
#[tokio::test]
async fn every_answer_and_every_snapshot_is_the_models() {
    let member = single_member().await;
    example::run(&member.endpoint()).await.unwrap();
    let rejections =
        join_all((0..8).map(|seed| run_against_model(member.client(), seed))).await.concat();
    use Reason::*;
    for reason in [NotFound, Exists, NotDirectory, IsDirectory, NotEmpty, Cycle, OverQuota] {
        assert!(rejections.contains(&reason), "no call met {reason:?}");
    }
}

async fn run_against_model(client: Client, seed: u64) -> Vec<Reason> {
    let (name, mut random) = (format!("m{seed}"), StdRng::seed_from_u64(seed));
    let (mount, mut model) = (registered(&client, &name).await, Model::new());
    let (mut snapshots, mut rejections) = (Vec::new(), Vec::new());
    for step in 0..1200 {
        let op = model.any_op(&mut random);
        let outcome = reason(op.clone().send(&mount).await);
        let id = outcome.as_ref().map(|inode| inode.id).map_err(|reason| *reason);
        assert_eq!(id, model.apply(&op), "seed {seed}, step {step}: {op:?}");
        outcome.map_or_else(|reason| rejections.push(reason), |inode| model.assert_has(&inode));

        let directory = model.any_directory(&mut random);
        if step % 50 == 10 {
            let quota = model.usage(directory).map(|used| used + random.gen_range(0..=used));
            mount.set_quota(directory, Quota::new(quota[0], quota[1])).await.unwrap();
            model.nodes.get_mut(&directory).unwrap().quota = quota;
        }
        if step % 30 == 20 {
            snapshots.push((mount.snapshot(directory).await.unwrap(), directory, model.clone()));
        }
        while snapshots.len() > if step < 1199 { 4 } else { 0 } {
            compact_all(&client).await;
            let (id, top, then) = snapshots.swap_remove(random.gen_range(0..snapshots.len()));
            let ids = then.nodes.keys().chain(model.nodes.keys()).copied();
            then.assert_matches(&mount.tree_at(id), top, ids).await;
            mount.retire_snapshot(id).await.unwrap();
            assert_eq!(reason(mount.tree_at(id).inode(top).await), Err(Reason::NotFound));
            model.assert_usage(&mount).await;
        }
    }
    model.assert_matches(&mount.tree(), ROOT, 1..=model.last_id).await;
    assert_eq!(count_keys(&client, &name, "i/").await, model.nodes.len());
    assert_eq!(count_keys(&client, &name, "s/").await, 0);
    rejections
}

fn as_op(event: FsEvent) -> Op {
    let FsEvent { kind, inode, from, to, .. } = event;
    match kind {
        FsEventKind::Created => {
            Op::Create(to.unwrap(), (!inode.is_directory).then_some(inode.size))
        }
        FsEventKind::Linked => Op::Link(inode.id, to.unwrap()),
        FsEventKind::Unlinked => Op::Unlink(from.unwrap()),
        FsEventKind::Renamed => Op::Rename { from: from.unwrap(), to: to.unwrap(), replace: false },
        _ => Op::Resize(inode.id, inode.size),
    }
}

/// The watch gives the order in which the requests were applied. Each must be valid in the model at
/// that point.
#[tokio::test]
async fn racing_clients_and_dying_leaders_leave_a_tree() {
    const LAST: u32 = 0o700;
    let mut members = start_cluster(CHAINFIRE, 3, "http", &[]).await;
    let (client, clients) =
        (client_of(&members), Vec::from_iter(members.iter().map(Server::client)));
    let (mount, model) = (registered(&client, "m").await, RefCell::new(Model::new()));
    mount.set_quota(ROOT, Quota::new(600, 20)).await.unwrap();
    model.borrow_mut().nodes.get_mut(&ROOT).unwrap().quota = [600, 20];
    let (completed, is_over) = (Cell::new(0), Cell::new(false));
    let [done, unknown, seen] = [(); 3].map(|()| RefCell::new(Vec::new()));

    let work = async |seed: u64| {
        let (mount, mut random) =
            (clients[seed as usize % 3].mount("m"), StdRng::seed_from_u64(seed));
        while !is_over.get() {
            let op = match model.borrow().any_op(&mut random) {
                Op::Rename { from, to, .. } => Op::Rename { from, to, replace: false },
                op => op,
            };
            match op.clone().send(&mount).await {
                Ok(_) => done.borrow_mut().push(op),
                Err(Error::UnknownOutcome(_)) => unknown.borrow_mut().push(op),
                Err(error) => {
                    assert!(matches!(error, Error::Rejected { .. } | Error::Unavailable(_)))
                }
            }
            completed.set(done.borrow().len() as u64);
        }
    };
    let load = async {
        let faults = async {
            disrupt_leaders(&mut members, &[Signal::KILL; 4], &completed, 100).await;
            is_over.set(true);
        };
        tokio::join!(faults, join_all((0..9).map(work)));
        // This update marks the end. Once the watch has delivered it, it has delivered every
        // earlier change.
        mount.update(ROOT, Attributes::default().mode(LAST)).await.unwrap();
    };
    let mut feed = mount.watch(ROOT, 0).await.unwrap();
    let follow = async {
        loop {
            for event in feed.try_next().await.unwrap().unwrap().events {
                if event.inode.mode == LAST {
                    return;
                }
                let (inode, op) = (event.inode.clone(), as_op(event));
                assert_eq!(model.borrow_mut().apply(&op), Ok(inode.id), "{op:?}");
                model.borrow().assert_has(&inode);
                seen.borrow_mut().push(op);
            }
        }
    };
    tokio::join!(load, follow);

    let (model, mut seen) = (model.into_inner(), seen.into_inner());
    let mut take_seen =
        |op: &Op| seen.iter().position(|other| other == op).map(|place| seen.swap_remove(place));
    assert!(done.borrow().iter().all(|op| take_seen(op).is_some()), "an answered call was lost");
    unknown.borrow().iter().for_each(|op| drop(take_seen(op)));
    assert_eq!(seen, [], "these were rejected, or happened twice");
    model.assert_matches(&mount.tree(), ROOT, 1..=model.last_id).await;
    model.assert_usage(&mount).await;
    assert_eq!(
        count_keys(&client, "m", "i/").await,
        model.below(ROOT).iter().collect::<BTreeSet<_>>().len()
    );
}

#[tokio::test]
async fn creates_in_one_directory_share_their_transactions() {
    let members = start_cluster(CHAINFIRE, 3, "http", &[]).await;
    let client = client_of(&members);
    registered(&client, "m").await.set_quota(ROOT, Quota::new(0, 500)).await.unwrap();
    let (mounts, before) = (
        Vec::from_iter(members.iter().map(|member| member.client().mount("m"))),
        client.seen_revision(),
    );
    let create = |n: usize| mounts[n % 3].create_file(Place::new(ROOT, n.to_string()), 0, 1);
    let outcomes = Vec::from_iter(join_all((0..600).map(create)).await.into_iter().map(reason));
    assert_eq!(outcomes.iter().filter(|outcome| **outcome == Err(Reason::OverQuota)).count(), 100);
    assert_eq!(client.mount("m").usage(ROOT).await.unwrap().count, 500);
    assert!(client.seen_revision() - before < 250);
}

async fn next_names(feed: &mut Feed<FsEvent>) -> Result<(i64, Vec<String>), Reason> {
    loop {
        let changes = reason(within_timeout(feed.next()).await.unwrap())?;
        let name = |event: &FsEvent| {
            event.to.as_ref().or(event.from.as_ref()).unwrap().name.escape_ascii().to_string()
        };
        if !changes.events.is_empty() {
            return Ok((changes.cursor, changes.events.iter().map(name).collect()));
        }
    }
}

#[tokio::test]
async fn a_watch_keeps_to_its_subtree_and_says_why_it_ends() -> Result<(), Error> {
    let member = single_member().await;
    let (client, at) = (member.client(), Place::new);
    let mount = registered(&client, "m").await;
    let inside = mount.create_directory(at(ROOT, "in"), 0).await?.id;
    let outside = mount.create_directory(at(ROOT, "out"), 0).await?.id;
    let (mut feed, mut whole) = (mount.watch(inside, 0).await?, mount.watch(ROOT, 0).await?);
    mount.rename(at(ROOT, "out"), at(inside, "came")).await?;
    mount.create_file(at(outside, "seen"), 0, 0).await?;
    mount.rename(at(inside, "came"), at(ROOT, "went")).await?;
    mount.create_file(at(outside, "unseen"), 0, 0).await?;
    mount.unlink(at(ROOT, "in")).await?;

    let mut cursors = Vec::new();
    for name in ["came", "seen", "went", "in"] {
        let (cursor, names) = next_names(&mut feed).await.unwrap();
        assert_eq!(names, [name]);
        cursors.push(cursor);
    }
    assert_eq!(next_names(&mut feed).await, Err(Reason::NotFound));
    assert_eq!(next_names(&mut mount.watch(inside, cursors[1]).await?).await.unwrap().1, ["went"]);
    assert_eq!(reason(mount.watch(inside, cursors[3]).await).err(), Some(Reason::NotFound));
    compact_all(&client).await;
    assert_eq!(reason(mount.watch(inside, cursors[1]).await).err(), Some(Reason::CursorExpired));

    mount.retire(false).await?;
    let end = eventually("the watch ends", async || next_names(&mut whole).await.err()).await;
    assert_eq!(
        (end, reason(mount.tree().inode(ROOT).await).err()),
        (Reason::Retired, Some(Reason::Retired))
    );
    assert_eq!(count_keys(&client, "m", "i/").await, 4);
    mount.retire(true).await?;
    assert_eq!(
        (count_keys(&client, "m", "").await, reason(mount.register().await)),
        (0, Err(Reason::Exists))
    );
    Ok(())
}

#[tokio::test]
async fn bad_names_and_excesses_are_rejected() -> Result<(), Error> {
    let member = single_member().await;
    let (client, long) = (member.client(), "n".repeat(256));
    for name in ["", "a/b", "-a", &long[..64]] {
        assert_eq!(reason(client.mount(name).register().await), Err(Reason::Invalid), "{name}");
    }
    let mount = registered(&client, "m").await;
    for name in ["", ".", "..", "a/b", "a\0b", &long, &long.repeat(100)] {
        assert_eq!(
            reason(mount.create_file(Place::new(ROOT, name), 0, 0).await),
            Err(Reason::Invalid)
        );
    }
    let file = mount.create_file(Place::new(ROOT, &long[1..]), 0, u64::MAX).await?.id;
    assert_eq!(
        reason(mount.create_file(Place::new(ROOT, "more"), 0, 1).await),
        Err(Reason::OverQuota)
    );

    let mut deepest = ROOT;
    for _ in 1..256 {
        deepest = mount.create_directory(Place::new(deepest, "d"), 0).await?.id;
        mount.link(file, Place::new(deepest, "f")).await?;
    }
    assert_eq!(
        reason(mount.create_directory(Place::new(deepest, "d"), 0).await),
        Err(Reason::OverLimit)
    );
    assert_eq!(reason(mount.link(file, Place::new(ROOT, "f")).await), Err(Reason::OverLimit));
    Ok(())
}

#[tokio::test]
async fn a_store_that_is_full_of_files_can_be_emptied() -> Result<(), Error> {
    let flags = ["--unsafe-no-fsync", "--quota-backend-bytes=200000", "--auto-disarm-nospace"];
    let member = start_cluster(CHAINFIRE, 1, "http", &flags).await.remove(0);
    let (client, mut files) = (member.client(), 0..1000);
    let mount = registered(&client, "m").await;
    while mount.create_file(Place::new(ROOT, files.next().unwrap().to_string()), 0, 0).await.is_ok()
    {
    }
    mount.unlink(Place::new(ROOT, "0")).await?;
    assert!(mount.create_file(Place::new(ROOT, "0"), 0, 0).await.is_err());
    mount.retire(true).await?;
    client.compact(client.seen_revision()).await?;
    eventually("there is room", async || client.mount("next").register().await.ok()).await;
    Ok(())
}
