//! Members and workers that start from the TOML files in `docs/guides/workers.md`.

use std::fs;
use std::net::Ipv4Addr;
use std::process::Command;

use chainfire_client::{Client, Keys};
use futures_util::TryStreamExt;
use rustix::process::Signal;

use crate::docs::blocks;
use crate::fleet::{
    CHAINFIRE, Server, client_of, eventually, fresh_ip, leader_first, start_cluster, within_timeout,
};

const PREFIX: &str = "/_chainfire/workers/";
const KEY: &str = "0123456789abcdefghijklmnopqrstuv";

/// Starts a node from the `nth` TOML file on that page, with this id and with this test's
/// addresses.
fn start(nth: usize, id: &str, ip: Ipv4Addr, members: [Ipv4Addr; 3], key: &str) -> Server {
    let mut text = blocks("guides/workers", "toml").remove(nth);
    assert!(text.contains("key_file"), "beyond loopback it would not start");
    let (node, cluster) = text.split_once("[cluster]").unwrap();
    let node = ["10.0.0.1", "10.0.0.4", "10.0.1.7"]
        .iter()
        .fold(node.to_owned(), |node, own| node.replace(&format!("{own}:"), &format!("{ip}:")));
    text = (1..).zip(members).fold(node + "[cluster]" + cluster, |text, (n, ip)| {
        text.replace(&format!("10.0.0.{n}:"), &format!("{ip}:"))
    });
    let flags = ["--config=node.toml", "--data-dir=data", "--gossip-key-file=key", "--node-id", id];
    let mut server = Server::new(CHAINFIRE, ip, flags);
    fs::write(server.folder.path().join("node.toml"), text).unwrap();
    fs::write(server.folder.path().join("key"), key).unwrap();
    server.start();
    server
}

async fn await_states(client: &Client, expected: &[(&str, usize)]) {
    let is_so = async || {
        let keys = client.get_prefix(PREFIX).await.ok()?;
        let count = |state| keys.iter().filter(|kv| state_in(&kv.value) == state).count();
        let counts = expected.iter().map(|&(state, _)| (state, count(state)));
        let total: usize = expected.iter().map(|(_, count)| count).sum();
        (counts.eq(expected.iter().copied()) && keys.len() == total).then_some(())
    };
    eventually(&format!("the workers are {expected:?}"), is_so).await;
}

fn state_in(record: &[u8]) -> serde_json::Value {
    serde_json::from_slice::<serde_json::Value>(record).unwrap()["state"].take()
}

#[tokio::test]
async fn the_leader_records_thirty_workers_as_they_come_and_go() {
    let ips = [(); 3].map(|()| fresh_ip());
    let mut members =
        Vec::from_iter((0..3).map(|n| start(0, &(n + 1).to_string(), ips[n], ips, KEY)));
    // A key file with a byte order mark and a Windows line end holds the same key.
    let key = format!("\u{feff}{KEY}\r\n");
    let mut workers =
        Vec::from_iter((0..30).map(|n| start(1, &format!("w{n}"), fresh_ip(), ips, &key)));
    let stranger = start(1, "stranger", fresh_ip(), ips, &KEY.to_uppercase());
    let client = client_of(&members);
    await_states(&client, &[("alive", 30)]).await;
    workers[0].await_log("following the control plane").await;
    members[0].await_log("sealed with another key").await;

    let mut changes = client.watch(Keys::prefix(PREFIX)).await.unwrap();
    let mut expect = async |id: &str, state: &str| {
        let change = within_timeout(changes.try_next()).await.unwrap().unwrap();
        let kv = change.kv;
        assert_eq!((&kv.key[PREFIX.len()..], state_in(&kv.value)), (id.as_bytes(), state.into()));
    };
    workers[0].stop(Signal::KILL);
    expect("w0", "failed").await;
    assert_eq!(workers[1].stop(Signal::TERM), Some(0));
    expect("w1", "left").await;
    workers[0].start();
    expect("w0", "alive").await;

    // The leader dies with the worker, so the next leader has to record the worker's failure.
    leader_first(&mut members).await;
    members[0].stop(Signal::KILL);
    workers[2].stop(Signal::KILL);
    expect("w2", "failed").await;
    await_states(&client, &[("alive", 28), ("left", 1), ("failed", 1)]).await;
    assert!(!stranger.log().contains("following"));

    let listed =
        Command::new(CHAINFIRE).args(["workers", "--endpoints", &members[1].endpoint()]).output();
    let listed = String::from_utf8(listed.unwrap().stdout).unwrap();
    let second = Vec::from_iter(listed.lines().nth(2).unwrap().split_whitespace());
    assert_eq!(second, ["w1", "w1", "left", &format!("{}:2381", workers[1].ip), "gpu=a100,zone=b"]);
}

#[tokio::test]
async fn members_add_themselves_with_the_credentials_that_it_takes() {
    let members = start_cluster(CHAINFIRE, 1, "http", &["--bcrypt-cost=4"]).await;
    let (first, root) = (members[0].ip, members[0].client().with_login("root", "secret"));
    let voters_are = async |count| {
        let voters = async || {
            Some(root.members().await.ok()?.iter().filter(|member| !member.is_learner).count())
        };
        eventually("it has a vote", async || (voters().await? == count).then_some(())).await;
    };
    let mut second = start(2, "4", fresh_ip(), [first; 3], KEY);
    voters_are(2).await;
    second.stop(Signal::TERM);
    second.start();
    eventually("it is back", async || second.client().put("k", "v").await.ok()).await;

    crate::client::enable_auth(&members[0]).await;
    let volunteer = |more: &str| {
        let ip = fresh_ip();
        let flags = format!("--node-id=5 --api-addr={ip}:2379 --raft-addr={ip}:2380 {more}");
        let mut server = Server::new(CHAINFIRE, ip, flags.split(' '));
        server.start();
        server
    };
    let refused = volunteer(&format!("--join={first}:2379"));
    refused.await_log("chainfire: cannot join the cluster: access is denied").await;
    assert!(!refused.folder.path().join("5.etcd").exists());
    let _third = volunteer(&format!(
        "--bootstrap=false --initial-cluster=1=http://{first}:2380 --join-user=root --join-password=secret"
    ));
    voters_are(3).await;
}
