use std::collections::BTreeMap;
use std::sync::Arc;

use chainfire_proto::etcdserverpb::{WatchCreateRequest, WatchResponse};
use chainfire_proto::internal::command::Kind;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::inbox::{BACKLOG_BYTES, INBOX_BYTES};
use super::*;
use crate::store::KeyRange;
use crate::store::testing::*;

struct Member {
    store: TestStore,
    hub: Arc<Hub>,
}

impl Member {
    fn new() -> Self {
        let store = TestStore::new();
        Self {
            hub: Arc::new(Hub::new(Arc::new(crate::store::Store::new(store.view().clone())))),
            store,
        }
    }

    fn apply(&mut self, kind: Kind) {
        self.store.apply(kind).unwrap();
        let changes = self.store.machine.take_effects().changes;
        self.hub.publish_and_notify(changes, || self.hub.store.publish(self.store.view().clone()));
    }

    fn stream(&self) -> WatchStream {
        WatchStream::new(self.hub.clone(), 1000)
    }
}

fn request(key: &str, end: &str, start_revision: i64) -> WatchCreateRequest {
    WatchCreateRequest {
        key: bytes(key),
        range_end: bytes(end),
        start_revision,
        ..Default::default()
    }
}

fn read(stream: &mut WatchStream, at_most: usize) -> Vec<WatchResponse> {
    let mut responses = Vec::new();
    for _ in 0..at_most {
        match stream.next() {
            Next::Send(response) => responses.push(response.decoded()),
            Next::Read(read) => stream.finish_read(read.run().unwrap()),
            Next::Wait => break,
        }
    }
    responses
}

/// Watchers start at random revisions while the client reads slowly, values leave memory, inboxes
/// overflow and snapshots arrive. Each must get exactly its events, with every progress
/// notification in its place.
#[test]
fn every_watcher_gets_exactly_its_events_and_progress_never_overtakes_them() {
    let mut notifications = 0;
    for seed in 0..20 {
        let mut random = StdRng::seed_from_u64(seed);
        let mut member = Member::new();
        let mut stream = member.stream();
        let (mut log, mut values) = (Vec::new(), BTreeMap::new());
        let (mut requests, mut responses) = (Vec::new(), Vec::new());
        for step in 0..400 {
            let [key, end] = [(); 2].map(|()| random.gen_range(10..40).to_string());
            match random.gen_range(0..30) {
                0..3 if stream.accepts_requests() && key < end => {
                    let start = random.gen_range(1..member.store.view().revision.0 + 3);
                    let end = ["", "\0", &end][random.gen_range(0..3)];
                    requests.push(WatchCreateRequest {
                        prev_kv: random.r#gen(),
                        fragment: random.r#gen(),
                        ..request(&key, end, start)
                    });
                    stream.create(requests[requests.len() - 1].clone());
                }
                3..6 if stream.accepts_requests() => stream.request_progress(),
                6 => member.store.flush(),
                7..13 => responses.extend(read(&mut stream, random.gen_range(0..100))),
                kind => {
                    let size = if kind == 13 && seed % 2 == 0 { INBOX_BYTES / 3 } else { step };
                    let command = put(&key, &"v".repeat(size));
                    if kind == 14 {
                        member.store.apply(command).unwrap();
                        member.store.restart();
                        member.hub.publish_snapshot(|| {
                            member.hub.store.publish(member.store.view().clone())
                        });
                    } else {
                        member.apply(command);
                    }
                    log.push((
                        member.store.view().revision.0,
                        key.clone(),
                        values.insert(key, size),
                    ));
                }
            }
        }
        responses.extend(read(&mut stream, usize::MAX));

        for (id, request) in (0..).zip(&requests) {
            let range = KeyRange::new(&request.key, &request.range_end);
            let mut expected = (log.iter())
                .filter(|(at, key, _)| {
                    *at >= request.start_revision && range.contains(key.as_bytes())
                })
                .map(|(at, _, previous)| (*at, previous.filter(|_| request.prev_kv)))
                .peekable();
            let mut last = 0;
            for response in responses.iter().skip_while(|r| !(r.created && r.watch_id == id)) {
                if response.watch_id == -1 {
                    let revision = response.header.unwrap().revision;
                    assert!(
                        last <= revision && expected.peek().is_none_or(|next| next.0 > revision)
                    );
                    notifications += 1;
                }
                for event in response.events.iter().filter(|_| response.watch_id == id) {
                    last = event.kv.as_ref().unwrap().mod_revision;
                    let previous = event.prev_kv.as_ref().map(|kv| kv.value.len());
                    assert_eq!(Some((last, previous)), expected.next(), "seed {seed}");
                }
            }
            assert_eq!(expected.next(), None, "seed {seed}");
        }
    }
    assert!(notifications > 100, "{notifications}");
}

#[test]
fn a_stream_that_does_not_read_keeps_only_a_cursor_and_is_cancelled_if_that_is_compacted() {
    let mut member = Member::new();
    let mut stream = member.stream();
    stream.create(request("a", "", 0));
    for _ in 0..4 {
        member.apply(put("a", &"v".repeat(INBOX_BYTES / 2)));
    }
    member.apply(Kind::Compact(3));
    let responses = read(&mut stream, 10);
    let summary: Vec<_> =
        responses.iter().map(|r| (r.created, r.canceled, r.compact_revision)).collect();
    assert_eq!(summary, [(true, false, 0), (false, true, 3)]);
}

#[test]
fn an_inbox_overflows_sooner_while_others_hold_too_much() {
    let mut member = Member::new();
    let falls_behind = |member: &mut Member| {
        let mut stream = member.stream();
        stream.create(request("b", "", 0));
        for _ in 0..2 {
            member.apply(put("b", &"v".repeat(INBOX_BYTES / 8)));
        }
        member.apply(Kind::Compact(member.store.view().revision.0));
        read(&mut stream, 10).iter().any(|response| response.canceled)
    };
    // Each range has a batch of its own.
    let stalled = (0..=BACKLOG_BYTES / INBOX_BYTES).map(|i| {
        let mut stream = member.stream();
        stream.create(request("a", &format!("a{i}"), 0));
        stream
    });
    let stalled: Vec<_> = stalled.collect();
    member.apply(put("a", &"v".repeat(INBOX_BYTES)));
    assert!(falls_behind(&mut member));
    drop(stalled);
    assert!(!falls_behind(&mut member));
}

#[test]
fn a_revision_is_split_only_for_a_watcher_that_accepts_fragments() {
    let mut member = Member::new();
    for key in ["a", "b", "c"] {
        member.apply(put(key, &"v".repeat(400)));
    }
    let mut stream = member.stream();
    for fragment in [false, true] {
        stream.create(WatchCreateRequest { fragment, prev_kv: true, ..request("a", "z", 0) });
    }
    member.apply(delete("a", "z"));
    let responses = read(&mut stream, 10);
    let shape: Vec<_> =
        responses[2..].iter().map(|r| (r.watch_id, r.events.len(), r.fragment)).collect();
    assert_eq!(shape, [(0, 3, false), (1, 2, true), (1, 1, false)]);
}

#[test]
fn periodic_progress_goes_only_to_idle_watchers_that_asked() {
    let mut member = Member::new();
    let mut stream = member.stream();
    for (key, progress_notify) in [("a", true), ("b", true), ("c", false)] {
        stream.create(WatchCreateRequest { progress_notify, ..request(key, "", 0) });
    }
    member.apply(put("a", "1"));
    read(&mut stream, 10);
    for expected in [vec![1], vec![0, 1]] {
        stream.tick();
        assert_eq!(Vec::from_iter(read(&mut stream, 10).iter().map(|r| r.watch_id)), expected);
    }
}

/// Returns everything that a stream has to send, and the memory that each of its reads reserved.
fn drain(stream: &mut WatchStream) -> (Vec<Response>, Vec<usize>) {
    let (mut responses, mut reads) = (Vec::new(), Vec::new());
    loop {
        match stream.next() {
            Next::Send(response) => responses.push(response),
            Next::Read(read) => {
                reads.push(read.bytes);
                stream.finish_read(read.run().unwrap());
            }
            Next::Wait => return (responses, reads),
        }
    }
}

#[test]
fn watchers_with_one_format_share_one_encoding_of_a_batch_of_any_size() {
    for size in [3000, INBOX_BYTES * 2] {
        let mut member = Member::new();
        let mut stream = member.stream();
        member.apply(put("a", "old"));
        for prev_kv in [false, false, true, true] {
            stream.create(WatchCreateRequest { prev_kv, ..request("a", "", 0) });
        }
        drain(&mut stream);
        member.apply(put("a", &"v".repeat(size)));
        let (responses, _) = drain(&mut stream);
        let buffers = Vec::from_iter(responses.iter().map(|response| match response {
            Response::Encoded(_, events) => events.bytes.as_ptr(),
            Response::Unencoded(_) => panic!("a watcher got a response of its own"),
        }));
        assert!(buffers[0] == buffers[1] && buffers[1] != buffers[2] && buffers[2] == buffers[3]);
        let previous =
            responses.into_iter().map(|response| response.decoded().events.remove(0).prev_kv);
        let previous = Vec::from_iter(previous.map(|kv| kv.unwrap_or_default().value));
        assert_eq!(previous, ["", "", "old", "old"]);
    }
}

#[test]
fn previous_values_from_disk_take_few_reads_and_leave_their_watchers_live() {
    let mut member = Member::new();
    let mut stream = member.stream();
    for key in (1000..2000).map(|number| number.to_string()) {
        member.apply(put(&key, &key));
        stream.create(WatchCreateRequest { prev_kv: true, ..request(&key, "", 0) });
    }
    drain(&mut stream);
    member.store.flush();
    member.apply(delete("1", "2"));
    stream.request_progress();

    let (responses, reads) = drain(&mut stream);
    assert!((1..10).contains(&reads.len()), "{reads:?}");
    let mut responses = Vec::from_iter(responses.into_iter().map(Response::decoded));
    assert_eq!((responses.pop().unwrap().watch_id, responses.len()), (-1, 1000));
    for response in responses {
        let previous = response.events[0].prev_kv.as_ref().unwrap();
        assert_eq!(previous.value, (1000 + response.watch_id).to_string());
    }
}

#[test]
fn a_watcher_is_cancelled_if_a_previous_value_is_compacted_before_it_is_loaded() {
    let mut member = Member::new();
    let mut stream = member.stream();
    member.apply(put("a", "1"));
    member.store.flush();
    for prev_kv in [true, false] {
        stream.create(WatchCreateRequest { prev_kv, ..request("a", "", 0) });
    }
    for command in [put("a", "2"), put("a", "3"), Kind::Compact(4), put("a", "4")] {
        member.apply(command);
    }
    let responses = read(&mut stream, 20);
    let summary = responses[2..].iter().map(|r| (r.watch_id, r.events.len(), r.compact_revision));
    assert_eq!(Vec::from_iter(summary), [(0, 0, 4), (1, 1, 0), (1, 1, 0), (1, 1, 0)]);
}

#[test]
fn a_watcher_that_resumes_looks_at_its_own_changes_and_not_at_all_history() {
    let mut member = Member::new();
    for step in 0..20_000 {
        member.apply(put(&(1000 + step % 1000).to_string(), ""));
    }
    // The first starts in history, and the second among the changes that the hub keeps.
    for (start_revision, events) in [(1, 20), (15_000, 5)] {
        let mut stream = member.stream();
        let (responses, steps) = count_steps(|| {
            stream.create(request("1500", "", start_revision));
            read(&mut stream, 10)
        });
        assert_eq!(responses[1].events.len(), events);
        assert!(steps < 100, "{steps}");
    }
}

#[test]
fn watchers_that_resume_alike_share_a_slice_of_history_until_a_compaction() {
    let mut member = Member::new();
    for size in [1, 100_000, INBOX_BYTES] {
        member.apply(put("a", &"v".repeat(size)));
    }
    let resume = |member: &Member| {
        let mut stream = member.stream();
        stream.create(WatchCreateRequest { prev_kv: true, ..request("a", "", 3) });
        let response = drain(&mut stream).0.remove(1);
        let Response::Encoded(_, events) = &response else { panic!("no events") };
        (events.bytes.clone(), response.decoded().events[0].prev_kv.is_some())
    };
    let (first, second) = (resume(&member), resume(&member));
    assert!(first.0.as_ptr() == second.0.as_ptr() && second.1);
    member.apply(Kind::Compact(3));
    assert!(!resume(&member).1, "the previous value is compacted");
}

#[test]
fn a_read_of_history_asks_for_the_memory_that_a_large_revision_needs() {
    let mut member = Member::new();
    for key in ["a", "b", "c"] {
        member.apply(put(key, &"v".repeat(INBOX_BYTES)));
    }
    member.apply(delete("a", "z"));
    let mut stream = member.stream();
    stream.create(WatchCreateRequest { prev_kv: true, ..request("a", "z", 5) });
    let (mut responses, reads) = drain(&mut stream);
    let Some(Response::Encoded(_, events)) = responses.pop() else { panic!("no events") };
    assert!(events.bytes.len() > 3 * INBOX_BYTES);
    assert!(reads.len() == 2 && reads[1] >= events.bytes.len(), "{reads:?}");
}
