//! Runs several servers, each on a loopback address of its own.

use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use chainfire_client::Client;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::work_dir::Running;

const TIMEOUT: Duration = Duration::from_secs(60);
pub const CHAINFIRE: &str = env!("CARGO_BIN_EXE_chainfire");

/// A server process that can be stopped and restarted, with its own address and working directory.
pub struct Server {
    pub ip: Ipv4Addr,
    pub folder: TempDir,
    command: Command,
    process: Option<Running>,
}

/// Returns a loopback address that no other test gets, in this process or another, so that every
/// server can use the usual ports.
pub fn fresh_ip() -> Ipv4Addr {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let number = (std::process::id() % 16_000 + 64) << 10 | TAKEN.fetch_add(1, Relaxed);
    Ipv4Addr::from(127 << 24 | number)
}

/// Repeats `attempt` until it returns a value, and panics after a minute.
pub async fn eventually<T>(what: &str, mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        if let Some(outcome) = attempt().await {
            return outcome;
        }
        assert!(Instant::now() < deadline, "waited a minute until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Awaits `work`, and panics after a minute.
pub async fn within_timeout<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(TIMEOUT, work).await.expect("it took over a minute")
}

impl Server {
    /// Prepares a server without starting it.
    pub fn new(binary: &str, ip: Ipv4Addr, flags: impl IntoIterator<Item: ToString>) -> Self {
        let (folder, mut command) = (tempfile::tempdir().unwrap(), Command::new(binary));
        command
            .current_dir(&folder)
            .env_clear()
            .args(flags.into_iter().map(|flag| flag.to_string()));
        Self { ip, folder, command, process: None }
    }

    pub fn endpoint(&self) -> String {
        format!("{}:2379", self.ip)
    }

    pub fn start(&mut self) {
        let log = File::options().create(true).append(true).open(self.folder.path().join("log"));
        let process = self.command.stdout(Stdio::null()).stderr(log.unwrap()).spawn().unwrap();
        self.process = Some(Running(process));
    }

    pub fn stop(&mut self, signal: Signal) -> Option<i32> {
        self.process.take().unwrap().stop(signal)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process.as_ref().unwrap().0), signal).unwrap();
    }

    /// Adds flags for every later start.
    pub fn add_flags<'a>(&mut self, flags: impl IntoIterator<Item = &'a str>) {
        self.command.args(flags);
    }

    pub fn data_dir(&self) -> PathBuf {
        self.folder.path().join(format!("{}.etcd", self.ip))
    }

    /// Prepares a subcommand that connects to this server, and runs in its folder.
    pub fn subcommand(&self, line: &str) -> Command {
        let mut command = Command::new(CHAINFIRE);
        command
            .current_dir(&self.folder)
            .env("ETCDCTL_ENDPOINTS", self.endpoint())
            .args(line.split(' '));
        command
    }

    /// Runs a subcommand. Returns its stdout, or if it fails, both its stdout and its stderr.
    pub fn run(&self, line: &str) -> Result<String, String> {
        let output = self.subcommand(line).output().unwrap();
        let [out, error] =
            [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
        if output.status.success() { Ok(out) } else { Err(out + &error) }
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap_or_default()
    }

    pub async fn await_log(&self, text: &str) {
        eventually(text, async || self.log().contains(text).then_some(())).await;
    }

    pub fn client(&self) -> Client {
        Client::builder(self.endpoint()).build().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            let last = Vec::from_iter(log.lines().rev().take(8));
            println!("the log of {} ends, last line first:\n{}", self.ip, last.join("\n"));
        }
    }
}

/// Starts a new cluster with etcd's flags, and waits until every member serves.
pub async fn start_cluster(binary: &str, size: usize, scheme: &str, more: &[&str]) -> Vec<Server> {
    let ips = Vec::from_iter((0..size).map(|_| fresh_ip()));
    let initial_cluster =
        Vec::from_iter(ips.iter().map(|ip| format!("{ip}=http://{ip}:2380"))).join(",");
    let member = |&ip| {
        let flags = format!(
            "--name={ip} --initial-cluster={initial_cluster} --heartbeat-interval=50 --election-timeout=500 \
             --listen-peer-urls=http://{ip}:2380 --initial-advertise-peer-urls=http://{ip}:2380 \
             --listen-client-urls={scheme}://{ip}:2379 --advertise-client-urls={scheme}://{ip}:2379"
        );
        let mut member = Server::new(binary, ip, flags.split(' ').chain(more.iter().copied()));
        member.start();
        member
    };
    let members = Vec::from_iter(ips.iter().map(member));
    for member in &members {
        member.await_log("ready to serve client requests").await;
    }
    members
}

pub fn client_of(members: &[Server]) -> Client {
    Client::builder(Vec::from_iter(members.iter().map(Server::endpoint))).build().unwrap()
}

/// Moves the leader to the front of `members`, which must all be running.
pub async fn leader_first(members: &mut [Server]) {
    let position = eventually("one leads", async || {
        for (position, member) in members.iter().enumerate() {
            let status = member.client().status().await.ok()?;
            if status.leader == Some(status.member_id) {
                return Some(position);
            }
        }
        None
    });
    let position = position.await;
    members.swap(0, position);
}
