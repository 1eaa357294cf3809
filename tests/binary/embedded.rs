//! Tests nodes that are embedded in this process.

use std::error::Error;

use chainfire::backend::{Memory, Redb, Sled};
use chainfire::client::KeyValue;
use chainfire::{ClusterBuilder, ClusterEventHandler, KvEventHandler, LeaveReason, NodeInfo, Role};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::fleet::{eventually, fresh_ip, within_timeout};

#[allow(dead_code)]
#[path = "../../examples/embedded.rs"]
mod example;

/// A handler that records each event. It panics after recording a change to the key `k/panic`.
struct Recorder(UnboundedSender<String>);

impl Recorder {
    fn new() -> (Self, UnboundedReceiver<String>) {
        let (sender, entries) = unbounded_channel();
        (Self(sender), entries)
    }

    fn record(&self, entry: impl ToString) {
        let _ = self.0.send(entry.to_string());
    }
}

impl ClusterEventHandler for Recorder {
    fn on_node_joined(&mut self, node: &NodeInfo) {
        self.record(format!("joined {} {:?}", node.name, node.labels));
    }

    fn on_node_left(&mut self, node: &NodeInfo, reason: LeaveReason) {
        self.record(format!("{reason:?} {}", node.name));
    }

    fn on_membership_changed(&mut self, members: &[NodeInfo]) {
        self.record(format!(
            "{} voters",
            members.iter().filter(|member| member.role == Role::Voter).count()
        ));
    }

    fn on_leader_changed(&mut self, leader: Option<&NodeInfo>) {
        self.record(format!("led by {}", leader.map_or("nobody", |leader| &leader.name)));
    }

    fn on_became_leader(&mut self, _: u64) {
        self.record("leading");
    }

    fn on_lost_leadership(&mut self) {
        self.record("deposed");
    }

    fn on_partition_detected(&mut self, unreachable: &[NodeInfo]) {
        self.record(format!("cut off from {}", unreachable[0].name));
    }

    fn on_cluster_ready(&mut self) {
        self.record("ready");
    }
}

impl KvEventHandler for Recorder {
    fn on_key_changed(&mut self, key: &KeyValue) {
        self.record(format!("set {}", key.key.escape_ascii()));
        assert!(key.key != "k/panic");
    }

    fn on_key_deleted(&mut self, key: &[u8], _: i64) {
        self.record(format!("deleted {}", key.escape_ascii()));
    }

    fn on_prefix_changed(&mut self, _: &[u8], revision: i64) {
        self.record(format!("at {revision}"));
    }
}

/// A handler that blocks on its first event, until the channel's sender is dropped.
struct BlockingHandler(UnboundedReceiver<()>, Recorder);

impl KvEventHandler for BlockingHandler {
    fn on_key_changed(&mut self, _: &KeyValue) {
        self.0.blocking_recv();
    }

    fn on_changes_missed(&mut self, revision: i64) {
        self.1.record(format!("missed before {revision}"));
    }
}

/// Waits for the `expected` entries in this order, and skips any others between them.
async fn expect(entries: &mut UnboundedReceiver<String>, expected: &[&str]) {
    for wanted in expected {
        println!("waiting for {wanted}");
        while within_timeout(entries.recv()).await.unwrap() != *wanted {}
    }
}

#[tokio::test]
async fn the_example_runs() {
    example::run(tempfile::tempdir().unwrap().path()).await.unwrap();
}

#[tokio::test]
async fn a_member_restarts_in_the_same_process_on_its_own_backend_only()
-> Result<(), Box<dyn Error>> {
    let memory = Memory::default();
    for name in ["redb", "sled", "memory"] {
        let folder = tempfile::tempdir()?;
        let plain = || ClusterBuilder::new(1).data_dir(&folder);
        let chosen = || match name {
            "redb" => plain().backend(Redb::default()),
            "sled" => plain().backend(Sled::default()),
            _ => plain().backend(memory.clone()),
        };
        let first = chosen().build().await?;
        let stale = first.kv().clone();
        let _unread = stale.watch("k").await?;
        stale.put("k", name).await?;
        assert!(chosen().build().await.unwrap_err().to_string().contains("is locked"));
        first.shutdown().await?;

        let other = plain().flag("backend", if name == "redb" { "sled" } else { "redb" });
        let refusal = other.build().await.unwrap_err().to_string();
        assert!(refusal.contains(&format!("was made with the backend {name:?}")), "{refusal}");
        let second = if name == "memory" { chosen() } else { plain() }.build().await?;
        assert_eq!(second.kv().get_str("k").await?.as_deref(), Some(name));
        second.shutdown().await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_handler_that_panics_or_blocks_holds_up_nothing() -> Result<(), Box<dyn Error>> {
    let (folder, (release, released)) = (tempfile::tempdir()?, unbounded_channel());
    let ((recorder, mut entries), (late_diary, mut late_entries)) =
        (Recorder::new(), Recorder::new());
    let builder = ClusterBuilder::new(1).data_dir(&folder).on_kv_event("k/", recorder);
    let cluster = builder.on_kv_event("", BlockingHandler(released, late_diary)).build().await?;
    cluster.kv().put("k/panic", "").await?;
    cluster.kv().delete("k/panic").await?;
    expect(&mut entries, &["set k/panic", "deleted k/panic", "at 3"]).await;

    // These writes are more than all the buffers between the store and the handler can hold.
    for _ in 0..40 {
        cluster.kv().put("large", vec![0; 1 << 20]).await?;
    }
    let last = cluster.kv().put("k/last", "").await?;
    cluster.kv().compact(last).await?;
    expect(&mut entries, &["set k/last"]).await;
    drop(release);
    expect(&mut late_entries, &[&format!("missed before {last}")]).await;
    Ok(cluster.shutdown().await?)
}

#[tokio::test]
async fn handlers_are_told_of_members_workers_and_leaders() -> Result<(), Box<dyn Error>> {
    let (folder, [a, b, c, w]) = (tempfile::tempdir()?, [(); 4].map(|()| fresh_ip()));
    let member = |name: &str, ip| {
        ClusterBuilder::new(name)
            .data_dir(folder.path().join(name))
            .api_addr(format!("{ip}:2379"))
            .raft_addr(format!("{ip}:2380"))
            .flag("strict-reconfig-check", "false")
    };
    let (recorder, mut entries) = Recorder::new();
    let first =
        member("a", a).gossip_addr(format!("{a}:2381")).on_cluster_event(recorder).build().await?;
    expect(&mut entries, &["joined a {}", "1 voters", "led by a", "leading", "ready"]).await;
    assert!(first.is_leader());

    let worker =
        ClusterBuilder::new("w").role(Role::Worker).label("zone", 1).gossip_addr(format!("{w}:0"));
    let worker = worker.gossip_seeds([format!("{a}:2381")]).build().await?;
    within_timeout(worker.ready()).await?;
    assert_eq!(worker.leader().unwrap().name, "a");
    worker.kv().put("from", "a worker").await?;
    expect(&mut entries, &[r#"joined w {"zone": "1"}"#]).await;
    worker.shutdown().await?;
    expect(&mut entries, &["Left w"]).await;

    let second = member("b", b).join([format!("{a}:2379")]).build().await?;
    let third = member("c", c).join([format!("{a}:2379")]).build().await?;
    expect(&mut entries, &["3 voters"]).await;
    let find = |name| first.nodes().into_iter().find(|node| node.name == name);
    let gone = eventually("c has a name", async || find("c")).await;
    third.shutdown().await?;
    expect(&mut entries, &["cut off from c"]).await;
    first.kv().remove_member(u64::from_str_radix(&gone.id, 16)?).await?;
    expect(&mut entries, &["Removed c", "2 voters"]).await;

    first.shutdown().await?;
    expect(&mut entries, &["deposed"]).await;
    Ok(second.shutdown().await?)
}

#[tokio::test]
async fn a_learner_serves_the_program_that_runs_it() -> Result<(), Box<dyn Error>> {
    let (folder, [a, b]) = (tempfile::tempdir()?, [(); 2].map(|()| fresh_ip()));
    let member = |name: &str| ClusterBuilder::new(name).data_dir(folder.path().join(name));
    let voter = member("a").api_addr(format!("{a}:2379")).raft_addr(format!("{a}:2380"));
    let voter = voter.build().await?;
    let learner = || member("b").role(Role::Learner).join([format!("{a}:2379")]);
    let refusal = learner().build().await.unwrap_err().to_string();
    assert!(refusal.contains("needs a raft_addr"), "{refusal}");

    let learner = learner().raft_addr(format!("{b}:2380")).build().await?;
    within_timeout(learner.ready()).await?;
    learner.kv().put("k", "v").await?;
    assert_eq!(learner.kv().get_str("k").await?.as_deref(), Some("v"));
    learner.shutdown().await?;
    Ok(voter.shutdown().await?)
}
