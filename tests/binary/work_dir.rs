//! Runs one member in a temporary working directory, with unix sockets in place of ports.

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use chainfire_proto::etcdserverpb::kv_client::KvClient;
use chainfire_proto::etcdserverpb::{PutRequest, RangeRequest};
use hyper_util::rt::TokioIo;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tonic::transport::{Channel, Endpoint};

/// The working directory of one member, which holds its data and its unix sockets.
pub struct WorkDir(pub TempDir);

/// A child process that is killed when this is dropped.
pub struct Running(pub Child);

impl WorkDir {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// Returns a directory whose member stored the key `greeting`, and was then stopped by
    /// `signal`.
    pub fn used(signal: Signal) -> Self {
        let dir = Self::new();
        let member = dir.start(&[]);
        dir.put("greeting", "hello");
        member.stop(signal);
        dir
    }

    pub fn data(&self, path: &str) -> PathBuf {
        self.0.path().join("default.etcd").join(path)
    }

    pub fn command(&self, flags: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_chainfire"));
        command.current_dir(self.0.path()).env_clear().stderr(Stdio::piped());
        command.args([
            "--listen-client-urls=unix://client:0",
            "--advertise-client-urls=unix://client:0",
        ]);
        command.arg("--listen-peer-urls=unix://peer:0").args(flags);
        command
    }

    pub fn start(&self, flags: &[&str]) -> Running {
        let mut member = Running(self.command(flags).spawn().unwrap());
        let mut log = BufReader::new(member.0.stderr.as_mut().unwrap()).lines().map(Result::unwrap);
        assert!(log.any(|line| line.contains("ready to serve client requests")));
        member
    }

    /// Runs a subcommand that must succeed, and returns what it prints.
    pub fn subcommand(&self, line: &str) -> String {
        let mut command = Command::new(env!("CARGO_BIN_EXE_chainfire"));
        let output = command.current_dir(self.0.path()).args(line.split(' ')).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// Checks that a start fails without changing any file. Apart from the log's fatal line, stderr
    /// must have exactly one line, which contains `cause`.
    pub fn assert_refused(&self, flags: &[&str], cause: &str) {
        let before = files(&self.data(""));
        let output = self.command(flags).output().unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(matches!(output.status.code(), Some(1 | 2)), "{message}");
        let lines =
            Vec::from_iter(message.lines().filter(|line| !line.starts_with(r#"{"level":"fatal""#)));
        assert!(matches!(lines[..], [line] if line.contains(cause)), "{message}");
        assert!(files(&self.data("")) == before, "it changed the data directory: {message}");
    }

    /// Runs `send` with a channel to the running member.
    pub fn with_channel<T>(&self, send: impl AsyncFnOnce(Channel) -> T) -> T {
        let socket = self.0.path().join("client:0");
        let connector = tower::service_fn(move |_| {
            let connecting = tokio::net::UnixStream::connect(socket.clone());
            async { connecting.await.map(TokioIo::new) }
        });
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let channel =
                Endpoint::from_static("http://member").connect_with_connector(connector).await;
            send(channel.unwrap()).await
        })
    }

    pub fn put(&self, key: &'static str, value: &'static str) {
        let request = PutRequest { key: key.into(), value: value.into(), ..Default::default() };
        self.with_channel(async |channel| KvClient::new(channel).put(request).await.unwrap());
    }

    pub fn get(&self, key: &'static str) -> Result<bytes::Bytes, tonic::Code> {
        let request = RangeRequest { key: key.into(), ..Default::default() };
        let response = self
            .with_channel(async |channel| KvClient::new(channel).range(request).await)
            .map_err(|status| status.code())?;
        Ok(response.into_inner().kvs.remove(0).value)
    }

    /// Changes the first byte of every copy of `text` in a file.
    pub fn damage(&self, path: &str, text: &[u8]) {
        let mut content = fs::read(self.data(path)).unwrap();
        while let Some(offset) = content.windows(text.len()).position(|bytes| bytes == text) {
            content[offset] ^= 2;
        }
        fs::write(self.data(path), content).unwrap();
    }
}

impl Running {
    pub fn stop(mut self, signal: Signal) -> Option<i32> {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
        self.0.wait().unwrap().code()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Returns every path at and below `path`, with the content of the files.
pub fn files(path: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let children =
        fs::read_dir(path).into_iter().flatten().flat_map(|entry| files(&entry.unwrap().path()));
    children
        .chain(path.exists().then(|| (path.to_owned(), fs::read(path).unwrap_or_default())))
        .collect()
}
