//! A client that watches, moves from member to member, and checks all that it is told.

use std::cell::Cell;
use std::rc::Rc;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::{WatchCreateRequest, WatchResponse};
use chainfire_proto::mvccpb::Event;

use super::clock::{self, sleep, timeout};
use super::host::Running;
use super::model::covers;
use super::random::{millis, percent, pick};
use super::workload::KEYS;
use super::world::{count, world};
use crate::watch::{Next, WatchStream};

pub struct Watchers([Watcher; 2]);

struct Watcher {
    request: WatchCreateRequest,
    /// The watcher has had every event before this revision.
    cursor: Cell<i64>,
}

impl Watchers {
    /// Makes one watcher of every key, and one of a few keys.
    pub fn new() -> Rc<Self> {
        let ranges = [(1, KEYS[0], KEYS[6]), (2, KEYS[2], pick(&["", KEYS[4]]))];
        Rc::new(Self(ranges.map(|(watch_id, key, range_end)| Watcher {
            request: WatchCreateRequest {
                watch_id,
                key: Bytes::from(key),
                range_end: Bytes::from(range_end),
                prev_kv: percent(50),
                progress_notify: true,
                ..Default::default()
            },
            cursor: Cell::new(1),
        })))
    }

    pub fn have_seen(&self, revision: i64) -> bool {
        self.0.iter().all(|watcher| watcher.cursor.get() > revision)
    }

    /// Never returns.
    pub async fn watch(self: Rc<Self>) {
        loop {
            if let Some(host) = world().any_server() {
                let watchers = self.clone();
                let _ = host.call(async move |member| watchers.session(member).await).await;
            }
            sleep(millis(0..500)).await;
        }
    }

    async fn session(&self, member: &Running) {
        let mut stream = WatchStream::new(member.server.hub.clone(), usize::MAX);
        let (end, sloth) = (clock::now() + millis(500..8000), pick(&[0, 30]));
        self.0.iter().for_each(|watcher| stream.create(watcher.resumption()));
        while clock::now() < end {
            if stream.accepts_requests() && percent(25) {
                if percent(50) { stream.request_progress() } else { stream.tick() }
            }
            match stream.next() {
                Next::Send(response) => self.receive(&mut stream, &response.decoded()),
                Next::Read(read) => {
                    count("reads of watch history");
                    sleep(millis(0..20)).await;
                    stream.finish_read(read.run().unwrap());
                }
                Next::Wait => drop(timeout(millis(100..500), stream.wait_for_delivery()).await),
            }
            if percent(sloth) {
                sleep(millis(0..300)).await;
            }
        }
    }

    fn receive(&self, stream: &mut WatchStream, response: &WatchResponse) {
        let is_for =
            |watcher: &&Watcher| [-1, watcher.request.watch_id].contains(&response.watch_id);
        for watcher in self.0.iter().filter(is_for) {
            let (cursor, revision) = (watcher.cursor.get(), response.header.unwrap().revision);
            if response.compact_revision != 0 {
                count("watchers compacted");
                let possible = cursor + 1..=world().oracle.borrow().latest().compacted;
                assert!(possible.contains(&response.compact_revision), "watch: {response:?}");
                watcher.cursor.set(response.compact_revision);
                stream.cancel(response.watch_id);
                stream.create(watcher.resumption());
            } else if !response.created && !response.canceled {
                watcher.advance(revision, &response.events);
            }
        }
    }
}

impl Watcher {
    fn resumption(&self) -> WatchCreateRequest {
        WatchCreateRequest { start_revision: self.cursor.get(), ..self.request.clone() }
    }

    /// `events` must be all that happened from the cursor through `revision`.
    fn advance(&self, revision: i64, events: &[Event]) {
        count(if events.is_empty() { "progress notices" } else { "watch responses" });
        let (world, cursor) = (world(), self.cursor.replace(revision + 1));
        assert!(revision + 1 >= cursor, "watch: revision {revision} follows {}", cursor - 1);
        let (oracle, WatchCreateRequest { key, range_end, prev_kv, .. }) =
            (world.oracle.borrow(), &self.request);
        let mut expected = oracle.events(cursor, revision).to_vec();
        expected.retain(|event| covers(key, range_end, &event.kv.as_ref().unwrap().key));
        for (expected, sent) in expected.iter_mut().zip(events) {
            let is_compacted =
                expected.kv.as_ref().unwrap().mod_revision <= oracle.latest().compacted;
            expected.prev_kv.take_if(|_| !prev_kv || is_compacted && sent.prev_kv.is_none());
        }
        assert_eq!(events, expected, "watch: wrong events from revision {cursor} to {revision}");
    }
}
