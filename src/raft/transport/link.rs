//! The stream of messages to one peer.
//!
//! Appends and proposals keep their order. All other messages go ahead of them, so that a backlog
//! of entries delays no heartbeat, vote or read.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::{Duration, Instant};

use chainfire_proto::internal::peer_client::PeerClient;
use chainfire_proto::internal::peer_message::Kind;
use chainfire_proto::internal::{Empty, PeerBatch, PeerMessage};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;
use tonic::{Code, Status};
use tracing::{info, warn};

use super::endpoint::{CLUSTER_MISMATCH, Endpoint, REMOVED};
use crate::ids::{MemberId, Term};
use crate::net;
use crate::raft::inputs::Event;
use crate::raft::limits::Limits;
use crate::raft::metrics::PeerMetrics;

/// With this much in one of a peer's queues, further messages are dropped. Flow control stops
/// entries well short of it.
const QUEUE_BYTES: usize = 2 * Limits::DEFAULT.max_inflight_bytes;
/// A batch takes no more messages once it is this large.
const BATCH_BYTES: usize = 1 << 20;

const PROBE_INTERVAL: Duration = Duration::from_secs(5);

/// A protocol that some peers speak in place of ours.
#[tonic::async_trait]
pub trait ForeignProtocol: Send + Sync {
    /// Is called before each attempt to connect, and returns `None` unless the peer at `urls` speaks
    /// this protocol. Otherwise it [marks the link as connected](Link::mark_connected), and sends
    /// its [batches](Link::next_batch) until those end or the connection fails.
    async fn carry(&self, link: &Link, urls: &[String]) -> Option<Result<(), Status>>;

    /// Sends a snapshot, or returns `None` unless the link to `to` is being carried.
    async fn send_snapshot(&self, to: MemberId, term: Term) -> Option<Result<(), Status>>;
}

pub type Foreign = Option<Arc<dyn ForeignProtocol>>;

/// The queue of messages for one peer, and the task that keeps a connection open to send them.
pub struct Link {
    pub to: MemberId,
    /// The URLs that the cluster has recorded for the peer.
    pub urls: Vec<String>,
    /// Any other URLs that the peer gave when it last connected to this member.
    other_urls: Mutex<Vec<String>>,
    state: Mutex<State>,
    /// Notified when a message is queued, or the link is closed.
    changed: Notify,
    /// Notified when a connection has been made.
    outbound_connected: Notify,
    /// Notified when the peer connects to this member.
    inbound_connected: Notify,
    pub metrics: PeerMetrics,
}

#[derive(Default)]
struct State {
    control: Queue,
    entries: Queue,
    connected_at: Option<Instant>,
    /// The client on the connection, unless that is in a foreign protocol.
    client: Option<PeerClient<Channel>>,
    has_connected: bool,
    /// Whether the latest attempt to connect was refused.
    was_refused: bool,
    closed: bool,
    /// The term and the time of the last heartbeat for the peer.
    last_heartbeat: Option<(Term, Instant)>,
}

#[derive(Default)]
struct Queue {
    messages: VecDeque<PeerMessage>,
    bytes: usize,
}

impl Queue {
    /// Returns false if it is full.
    fn push(&mut self, message: PeerMessage) -> bool {
        let has_space = self.bytes < QUEUE_BYTES;
        if has_space {
            self.bytes += size(&message);
            self.messages.push_back(message);
        }
        has_space
    }

    fn pop(&mut self) -> Option<PeerMessage> {
        self.messages.pop_front().inspect(|message| self.bytes -= size(message))
    }

    /// Returns how many messages it dropped.
    fn clear(&mut self) -> u64 {
        std::mem::take(self).messages.len() as u64
    }
}

impl Link {
    pub fn open(
        endpoint: &Arc<Endpoint>,
        foreign: &Foreign,
        to: MemberId,
        urls: Vec<String>,
    ) -> Arc<Self> {
        let metrics = endpoint.metrics_of(to);
        let link = Arc::new(Self::new(to, urls, metrics));
        endpoint.runtime.spawn(link.clone().stay_connected(endpoint.clone(), foreign.clone()));
        link
    }

    fn new(to: MemberId, urls: Vec<String>, metrics: PeerMetrics) -> Self {
        Self {
            to,
            urls,
            other_urls: Mutex::default(),
            state: Mutex::default(),
            changed: Notify::new(),
            outbound_connected: Notify::new(),
            inbound_connected: Notify::new(),
            metrics,
        }
    }

    /// Records that the peer has connected to this member, and says that it is at `urls`.
    pub fn handle_inbound_connection(&self, urls: &[String]) {
        *self.other_urls.lock() =
            urls.iter().filter(|url| !self.urls.contains(url)).cloned().collect();
        self.inbound_connected.notify_one();
    }

    /// Messages that are queued are still sent, since one may tell the peer of its own removal.
    pub fn close(&self) {
        self.state.lock().closed = true;
        self.changed.notify_one();
    }

    /// Queues a message, and returns whether it is likely to arrive. While there is no connection,
    /// a message is dropped if the next attempt to connect fails.
    pub fn send(&self, message: PeerMessage) -> bool {
        let mut state = self.state.lock();
        let queue = match message.kind() {
            Kind::Append | Kind::Propose => &mut state.entries,
            _ => &mut state.control,
        };
        if !queue.push(message) {
            self.metrics.send_failures.inc();
            return false;
        }
        self.changed.notify_one();
        state.connected_at.is_some()
    }

    /// Records a heartbeat, and returns the time since the one before it in the same term.
    pub fn record_heartbeat(&self, term: Term) -> Option<Duration> {
        let now = Instant::now();
        let (last_term, then) = self.state.lock().last_heartbeat.replace((term, now))?;
        (last_term == term).then(|| now - then)
    }

    pub fn client(&self) -> Option<PeerClient<Channel>> {
        self.state.lock().client.clone()
    }

    pub async fn connected(&self) {
        let connecting = self.outbound_connected.notified();
        if self.connected_for().is_none() {
            connecting.await;
        }
    }

    pub fn connected_for(&self) -> Option<Duration> {
        self.state.lock().connected_at.map(|since| since.elapsed())
    }

    pub fn seems_dead(&self) -> bool {
        let state = self.state.lock();
        state.has_connected && state.was_refused
    }

    async fn stay_connected(self: Arc<Self>, endpoint: Arc<Endpoint>, foreign: Foreign) {
        let mut last_reported = None;
        loop {
            let status = self
                .connect_and_send(&endpoint, &foreign)
                .await
                .err()
                .unwrap_or_else(|| Status::ok("the peer closed the stream"));
            if status.code() == Code::PermissionDenied && status.message() == REMOVED {
                return drop(endpoint.events.send(Event::Removed { by: self.to }).await);
            }
            let was_connected = {
                let mut state = self.state.lock();
                if state.closed {
                    return;
                }
                self.metrics.send_failures.inc_by(state.control.clear() + state.entries.clear());
                state.client = None;
                state.connected_at.take().is_some()
            };
            self.metrics.disconnections.inc_by(was_connected.into());
            if was_connected || last_reported.as_deref() != Some(status.message()) {
                self.log_failure(&status);
                last_reported = Some(status.message().to_owned());
            }
            self.wait_before_reconnect(endpoint.config.heartbeat_interval, was_connected).await;
        }
    }

    fn log_failure(&self, status: &Status) {
        let (peer, error) = (self.to.to_string(), net::explain(status));
        if status.message().starts_with(CLUSTER_MISMATCH) {
            // Third-party start-up scripts written for etcd match this exact error.
            warn!(peer, error = CLUSTER_MISMATCH, detail = error, "peer is unreachable");
        } else {
            warn!(peer, error, "peer is unreachable");
        }
    }

    /// Waits before the next attempt to connect, usually for one heartbeat interval. The wait is
    /// shorter just after a connection has broken, to learn whether the peer has died. It also ends
    /// early if the peer connects to this member.
    async fn wait_before_reconnect(&self, heartbeat: Duration, was_connected: bool) {
        let least = heartbeat / 10;
        tokio::time::sleep(least).await;
        if !was_connected {
            let _ =
                tokio::time::timeout(heartbeat - least, self.inbound_connected.notified()).await;
        }
    }

    /// Connects, and sends messages until the connection fails.
    async fn connect_and_send(
        self: &Arc<Self>,
        endpoint: &Endpoint,
        foreign: &Foreign,
    ) -> Result<(), Status> {
        let urls = [&self.urls[..], &self.other_urls.lock()].concat();
        if let Some(foreign) = foreign
            && let Some(outcome) = foreign.carry(self, &urls).await
        {
            return outcome;
        }
        let channel = endpoint.dialer.connect(&urls).await;
        self.state.lock().was_refused =
            channel.as_ref().is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused);
        let mut client = PeerClient::new(channel?);
        // The connection may outlive this call, and must not go on taking from the queue.
        let ended = CancellationToken::new();
        let _end_on_return = ended.clone().drop_guard();
        let batches =
            stream::unfold(self.clone(), |link| async { Some((link.next_batch().await?, link)) });
        let request = endpoint.request(self.to, batches.take_until(ended.cancelled_owned()));

        let mut end = client.converse(request).await?.into_inner();
        self.state.lock().client = Some(client.clone());
        self.mark_connected(endpoint);
        tokio::select! {
            end = end.message() => end.map(drop),
            failure = self.probe(client) => Err(failure),
        }
    }

    pub fn mark_connected(&self, endpoint: &Endpoint) {
        {
            let mut state = self.state.lock();
            state.connected_at = Some(Instant::now());
            (state.has_connected, state.was_refused) = (true, false);
        }
        self.outbound_connected.notify_waiters();
        info!(peer = %self.to, "peer became active");
        // Third-party start-up scripts written for etcd wait for this exact message. It means that
        // the peer accepts this member.
        info!(
            local_member_id = %endpoint.member_id(),
            remote_peer_id = %self.to,
            "established TCP streaming connection with remote peer"
        );
    }

    /// Measures the round-trip time, including any wait behind other data on the connection.
    async fn probe(&self, mut client: PeerClient<Channel>) -> Status {
        loop {
            let sent_at = Instant::now();
            if let Err(failure) = client.describe(Empty {}).await {
                return failure;
            }
            self.metrics.round_trip.observe(sent_at.elapsed().as_secs_f64());
            tokio::time::sleep(PROBE_INTERVAL).await;
        }
    }

    /// Waits for messages to send. Returns `None` once the link is closed and has none left.
    pub async fn next_batch(&self) -> Option<PeerBatch> {
        loop {
            {
                let mut state = self.state.lock();
                let (mut messages, mut bytes) = (Vec::new(), 0);
                while bytes < BATCH_BYTES
                    && let Some(message) = state.control.pop().or_else(|| state.entries.pop())
                {
                    bytes += size(&message);
                    messages.push(message);
                }
                if !messages.is_empty() || state.closed {
                    let batch = (!messages.is_empty()).then_some(PeerBatch { messages });
                    return batch.inspect(|batch| {
                        self.metrics.sent_bytes.inc_by(batch.encoded_len() as u64)
                    });
                }
            }
            self.changed.notified().await;
        }
    }
}

fn size(message: &PeerMessage) -> usize {
    let entries = message.entries.iter().map(|entry| size_of_val(entry) + entry.command.len());
    size_of::<PeerMessage>() + entries.sum::<usize>()
}

#[cfg(test)]
mod tests {
    use chainfire_proto::internal::Entry;

    use super::*;
    use crate::raft::metrics::Metrics;

    fn link() -> Link {
        let metrics = Metrics::new(&Default::default()).peers.between(MemberId(1), MemberId(2));
        Link::new(MemberId(2), Vec::new(), metrics)
    }

    #[tokio::test(start_paused = true)]
    async fn a_peer_that_calls_is_redialled_without_waiting_a_heartbeat() {
        let link = link();
        let seconds_paused = async |was_connected| {
            let start = tokio::time::Instant::now();
            link.wait_before_reconnect(Duration::from_secs(10), was_connected).await;
            start.elapsed().as_secs()
        };
        assert_eq!((seconds_paused(true).await, seconds_paused(false).await), (1, 10));

        let call = async {
            tokio::time::sleep(Duration::from_secs(3)).await;
            link.handle_inbound_connection(&[]);
        };
        assert_eq!(tokio::join!(seconds_paused(false), call).0, 3);

        // A call during an attempt is not forgotten, and cannot make the attempts spin.
        link.handle_inbound_connection(&[]);
        assert_eq!((seconds_paused(false).await, seconds_paused(false).await), (1, 10));
    }

    #[tokio::test]
    async fn entries_for_a_stalled_peer_are_bounded_in_bytes_and_hold_up_no_heartbeat() {
        let link = link();
        let message = |kind: Kind| PeerMessage { kind: kind.into(), ..Default::default() };
        let entries = vec![Entry { command: vec![0; 1 << 20].into(), ..Default::default() }];
        for _ in 0..100 {
            link.send(PeerMessage { entries: entries.clone(), ..message(Kind::Append) });
        }
        link.send(message(Kind::Heartbeat));
        let queued = link.state.lock().entries.messages.len();
        assert_eq!((queued, link.metrics.send_failures.get()), (64, 36));
        let batch = link.next_batch().await.unwrap().messages;
        assert!(batch.iter().map(PeerMessage::kind).eq([Kind::Heartbeat, Kind::Append]));
    }
}
