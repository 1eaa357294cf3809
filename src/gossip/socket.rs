//! Drives the gossip state machine with a UDP socket and a clock.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::internal::{ControlPlane, NodeMeta};
use tokio::net::{UdpSocket, lookup_host};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;
use tracing::{debug, info, warn};

use super::GossipView;
use super::envelope::Envelope;
use super::protocol::Protocol;
use crate::clock::unix_time;
use crate::config::{Config, GossipConfig};
use crate::key_file::read_key;

const LOOKUP_INTERVAL: Duration = Duration::from_secs(10);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);
/// The least time between two published views, because building a view of many workers is costly.
const PUBLISH_INTERVAL: Duration = Duration::from_millis(100);
const COMMAND_QUEUE: usize = 256;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot gossip on {0}: {1}")]
    Bind(SocketAddr, io::Error),
    #[error("cannot use the gossip key in {0:?}: {1}")]
    Key(PathBuf, io::Error),
}

/// A gossip socket that is bound and not yet served.
pub struct Socket {
    udp: std::net::UdpSocket,
    envelope: Envelope,
    meta: NodeMeta,
    seeds: Vec<String>,
}

/// A handle to the running gossip task.
#[derive(Clone)]
pub struct Gossip {
    pub gossip_view: watch::Receiver<Arc<GossipView>>,
    commands: mpsc::Sender<Command>,
}

enum Command {
    Seeds(Vec<SocketAddr>),
    RequestMeta(SocketAddr),
    Report(ControlPlane),
}

impl Gossip {
    /// Asks the node at `address` for its metadata, in order to discover it. The request is dropped
    /// if the queue is full.
    pub fn request_meta(&self, address: SocketAddr) {
        let _ = self.commands.try_send(Command::RequestMeta(address));
    }

    /// Sets the state of the control plane that this member reports to other nodes.
    pub async fn report(&self, state: ControlPlane) {
        let _ = self.commands.send(Command::Report(state)).await;
    }
}

impl Socket {
    /// Binds the gossip address. It returns `None` if the node does not gossip.
    pub fn bind(config: &Config) -> Result<Option<Self>, Error> {
        let Some(GossipConfig { listen, mut advertise, seeds, key_file }) = config.gossip.clone()
        else {
            return Ok(None);
        };
        let key = key_file.map(|path| read_key(&path).map_err(|error| Error::Key(path, error)));
        let envelope =
            Envelope::new(&key.transpose()?.unwrap_or_default(), &config.initial_cluster_token);
        let udp = std::net::UdpSocket::bind(listen).and_then(|udp| {
            if advertise.port() == 0 {
                advertise.set_port(udp.local_addr()?.port());
            }
            udp.set_nonblocking(true).map(|()| udp)
        });
        let meta = NodeMeta {
            address: advertise.to_string(),
            generation: unix_time().as_millis() as u64,
            id: config.node_id.clone(),
            name: config.name.clone(),
            labels: config.node_labels.clone(),
            control_plane: (!config.is_worker()).then(ControlPlane::default),
        };
        Ok(Some(Self {
            udp: udp.map_err(|error| Error::Bind(listen, error))?,
            envelope,
            meta,
            seeds,
        }))
    }

    /// Returns a handle, and a future that gossips until `stop` is cancelled and then announces
    /// that the node is leaving. It must be called within a Tokio runtime.
    pub fn serve(self, stop: CancellationToken) -> io::Result<(Gossip, impl Future<Output = ()>)> {
        let Self { udp, envelope, meta, seeds } = self;
        info!(address = meta.address, id = meta.id, "gossiping");
        let (commands, requested) = mpsc::channel(COMMAND_QUEUE);
        let (views, gossip_view) = watch::channel(Arc::default());
        let protocol =
            Protocol::new(meta, rand::random()).expect("the metadata has a socket's address");
        let is_ipv4 = udp.local_addr()?.is_ipv4();
        let mut driver =
            Driver { udp: UdpSocket::from_std(udp)?, envelope, protocol, warned: None };
        let lookups = resolve_seeds(seeds, is_ipv4, commands.clone());
        let work = async move {
            stop.run_until_cancelled(async { tokio::join!(driver.run(requested, views), lookups) })
                .await;
            driver.protocol.leave();
            driver.send().await;
        };
        Ok((Gossip { gossip_view, commands }, work))
    }
}

struct Driver {
    udp: UdpSocket,
    envelope: Envelope,
    protocol: Protocol,
    warned: Option<Instant>,
}

impl Driver {
    async fn run(
        &mut self,
        mut commands: mpsc::Receiver<Command>,
        views: watch::Sender<Arc<GossipView>>,
    ) {
        let (start, mut buffer) = (Instant::now(), vec![0; u16::MAX.into()]);
        let mut next_publish = start;
        loop {
            tokio::select! {
                received = self.udp.recv_from(&mut buffer) => match received {
                    Ok((length, from)) => self.receive(from, &mut buffer[..length], start.elapsed()),
                    Err(error) => debug!(%error, "cannot receive gossip"),
                },
                Some(command) = commands.recv() => match command {
                    Command::Seeds(seeds) => self.protocol.seeds = seeds,
                    Command::RequestMeta(address) => self.protocol.request_meta(address),
                    Command::Report(state) => self.protocol.report(state),
                },
                () = sleep_until(start + self.protocol.deadline()) => self.protocol.advance(start.elapsed()),
            }
            self.send().await;
            if Instant::now() >= next_publish
                && let Some(gossip_view) = self.protocol.gossip_view()
            {
                views.send_replace(Arc::new(gossip_view));
                next_publish = Instant::now() + PUBLISH_INTERVAL;
            }
        }
    }

    fn receive(&mut self, from: SocketAddr, datagram: &mut [u8], now: Duration) {
        match self.envelope.open(datagram, unix_time()) {
            Ok(packet) => self.protocol.receive(from, packet, now),
            Err(_) if self.warned.is_some_and(|at| at.elapsed() < WARNING_INTERVAL) => {}
            Err(reason) => {
                self.warned = Some(Instant::now());
                warn!(%from, %reason, "ignored a gossip packet");
            }
        }
    }

    async fn send(&mut self) {
        for (to, packet) in self.protocol.take_packets() {
            if let Err(error) =
                self.udp.send_to(&self.envelope.seal(&packet, unix_time()), to).await
            {
                debug!(%to, %error, "cannot send gossip");
            }
        }
    }
}

/// Resolves the seeds repeatedly, because a name's addresses can change, and may not exist at
/// first.
async fn resolve_seeds(seeds: Vec<String>, is_ipv4: bool, commands: mpsc::Sender<Command>) {
    loop {
        let mut addresses = Vec::new();
        for seed in &seeds {
            match lookup_host(seed).await {
                Ok(found) => addresses.extend(found.filter(|address| address.is_ipv4() == is_ipv4)),
                Err(error) => warn!(seed, %error, "cannot look up a gossip seed"),
            }
        }
        let _ = commands.send(Command::Seeds(addresses)).await;
        sleep(LOOKUP_INTERVAL).await;
    }
}
