//! Clients that write, read and hold leases, through any member that serves.

use std::time::Duration;

use bytes::Bytes;
use chainfire_proto::etcdserverpb::compare::{CompareTarget, TargetUnion};
use chainfire_proto::etcdserverpb::request_op::Request;
use chainfire_proto::etcdserverpb::{
    Compare, DeleteRangeRequest, PutRequest, RangeRequest, RequestOp, TxnRequest,
};
use chainfire_proto::internal::command::Kind;

use super::clock::{self, sleep, timeout};
use super::host::Host;
use super::random::{self, millis, percent, pick, within};
use super::world::{count, world};
use crate::server::{Command, Error, ReadConsistency, Server};
use crate::store::testing::grant;
use crate::store::{LeaseId, Revision};

/// The last key is only ever the end of a range.
pub const KEYS: [&str; 7] = ["a", "b", "c", "d", "e", "f", "g"];

/// Makes requests without waiting for the responses, some of them in bursts.
pub async fn make_requests() {
    let (world, pace) = (world(), pick(&[100, 200, 400]));
    while !world.faults_ended.get() {
        sleep(if percent(40) { millis(0..3) } else { millis(0..pace) }).await;
        match world.any_server() {
            Some(host) if percent(40) => read(&host),
            Some(host) if percent(10) => read_loosely(&host),
            Some(host) if percent(10) => write_everywhere(&host),
            Some(host) => drop(write(&host, any_write())),
            None => {}
        }
    }
}

/// Begins at once. The future gives the write's index, if it is known to have succeeded.
pub fn write(host: &Host, kind: Kind) -> impl Future<Output = Option<u64>> + use<> {
    let request_id = world().oracle.borrow_mut().request_id();
    let index = host.call(async move |member| {
        let outcome = member
            .server
            .proposer
            .propose(Command::untyped(kind).with_caller(request_id.caller()))
            .await;
        world().oracle.borrow_mut().check_write(request_id, outcome)
    });
    async { index.await.ok()? }
}

pub fn read(host: &Host) {
    let request_id = world().oracle.borrow_mut().request_id();
    let revision = if percent(25) { recent_revision() } else { 0 };
    host.call(async move |member| {
        let leased = || world().metrics.reads_under_lease.get();
        let before = leased();
        if let Ok(view) = member.server.reads.linearizable_view().await {
            world().oracle.borrow_mut().check_read(request_id, &view, revision);
            if leased() > before {
                count("reads under a leader lease");
            }
        }
    });
}

/// Reads at a weaker level of consistency, chosen so that the read must see every write that was
/// acknowledged when this was called.
fn read_loosely(host: &Host) {
    let request_id = world().oracle.borrow_mut().request_id();
    let (age, revision) = (millis(0..3000), world().oracle.borrow().revision_at(request_id));
    host.call(async move |member| {
        let mut level = ReadConsistency::Sequential(Revision(revision));
        if percent(50) {
            sleep(age).await;
            level = ReadConsistency::Bounded(age);
        }
        match member.server.reads.view(level).await {
            Ok(view) => assert!(view.revision >= revision, "consistency: {level:?} is too old"),
            Err(Error::Stale) => count("reads refused as stale"),
            Err(error) => assert!(!matches!(error, Error::Refused(_)), "consistency: {error:?}"),
        }
    });
}

fn write_everywhere(host: &Host) {
    let written = write(host, any_put());
    host.call(async move |member| {
        let Some(index) = written.await else { return };
        let before = member.server.store.view().members.clone();
        if member.server.membership.await_all_voters().await.is_err() {
            return count("writes short of all voters");
        }
        let (world, after) = (world(), world().oracle.borrow().members());
        for id in before.voters().map(|voter| voter.id).filter(|&id| after.find(id).is_some()) {
            let has_it = world.host(id).is_some_and(|host| host.logged.get() >= index);
            assert!(has_it, "consistency: voter {id} lacks entry {index}");
        }
        count("writes on all voters");
    });
}

pub fn any_put() -> Kind {
    Kind::Put(put(within(0..6), 0))
}

pub fn large_put() -> Kind {
    Kind::Put(PutRequest { value: vec![b'v'; 2000].into(), ..put(within(0..6), 0) })
}

fn any_write() -> Kind {
    let nth = within(0..6);
    match within(0..100) {
        0..55 => any_put(),
        55..80 => Kind::Txn(update(nth)),
        80..92 => {
            let range_end = if percent(50) { key(within(nth + 1..7)) } else { Bytes::new() };
            Kind::DeleteRange(DeleteRangeRequest { key: key(nth), range_end, prev_kv: true })
        }
        _ => Kind::Compact(recent_revision()),
    }
}

fn put(nth: u64, lease: i64) -> PutRequest {
    // Some span sectors, and some of those are all zeros, as an unwritten sector is.
    let mut value = vec![pick(&[0, b'v']); pick(&[0, 0, 0, 0, 0, 0, 600, 1500])];
    if percent(95) {
        value.extend(random::number().to_le_bytes());
    }
    PutRequest { key: key(nth), value: value.into(), lease, prev_kv: true, ..Default::default() }
}

fn update(nth: u64) -> TxnRequest {
    let seen = world().oracle.borrow().latest().keys.get(&key(nth)).map(|kv| kv.mod_revision);
    let operation = |request| RequestOp { request: Some(request) };
    let get = RangeRequest { key: key(nth), ..Default::default() };
    TxnRequest {
        compare: vec![Compare {
            key: key(nth),
            target: CompareTarget::Mod.into(),
            target_union: Some(TargetUnion::ModRevision(seen.unwrap_or(0))),
            ..Default::default()
        }],
        success: [nth, (nth + 1) % 6].map(|n| operation(Request::RequestPut(put(n, 0)))).into(),
        failure: vec![operation(Request::RequestRange(get))],
    }
}

fn key(nth: u64) -> Bytes {
    KEYS[nth as usize].into()
}

/// Returns a revision near the latest. It may be a little in the future.
fn recent_revision() -> i64 {
    (world().oracle.borrow().latest().revision + 1 - within(0..12) as i64).max(1)
}

/// Holds one lease after another. An id is used again once it is known to be free, except beside
/// etcd, where a late revocation of the earlier lease would end the new one.
pub async fn hold_leases(mut id: i64) {
    let world = world();
    while !world.faults_ended.get() {
        sleep(millis(0..500)).await;
        let Some(host) = world.any_server() else { continue };
        let (ttl, asked) = (Duration::from_secs(within(1..5)), clock::elapsed());
        let granted = timeout(ttl, write(&host, grant(id, ttl.as_secs() as i64))).await;
        let mut is_free = false;
        if let Ok(Some(granted_at)) = granted {
            world.oracle.borrow_mut().promise(granted_at, asked + ttl);
            drop(write(&host, Kind::Put(put(within(0..6), id))));
            is_free = hold(id, granted_at, ttl).await;
        }
        id += i64::from(!is_free || world.mixed.is_some());
    }
}

/// Renews on time or at the last moment, until it revokes the lease, lets it lapse or loses it.
/// Returns whether the lease is known to be gone.
async fn hold(id: i64, granted_at: u64, ttl: Duration) -> bool {
    let (world, pace) = (world(), ttl.as_millis() as u64 * pick(&[3, 3, 7, 12]) / 10);
    while !world.faults_ended.get() && percent(92) {
        sleep(if percent(15) { Duration::ZERO } else { millis(pace / 2..pace) }).await;
        let asked = clock::elapsed();
        match renew(id, ttl).await {
            Some(true) => world.oracle.borrow_mut().promise(granted_at, asked + ttl),
            Some(false) => {
                world.oracle.borrow().check_gone(granted_at);
                return true;
            }
            None => {}
        }
    }
    let Some(host) = world.any_server().filter(|_| percent(50)) else { return false };
    let is_revoked = matches!(timeout(ttl, write(&host, Kind::RevokeLease(id))).await, Ok(Some(_)));
    if is_revoked {
        let is_alive = renew(id, ttl).await == Some(true);
        assert!(!is_alive, "leases: lease {id} was renewed after its revocation was answered");
    }
    is_revoked
}

/// Returns whether the lease is alive, if a response comes in time.
async fn renew(id: i64, ttl: Duration) -> Option<bool> {
    let host = world().any_server()?;
    let renewal = host.call(async move |member| member.server.lessor.renew(LeaseId(id)).await);
    let is_alive = timeout(ttl / 3, renewal).await.ok()?.ok()?.ok()?.is_some();
    if is_alive {
        count("leases renewed");
        let leader = world().leader().and_then(|leader| leader.running());
        let is_behind = |it: &Server| it.raft.commit_index() > it.store.view().applied.index;
        if leader.is_some_and(|leader| is_behind(&leader.server)) {
            count("leases renewed while the applier is behind");
        }
    }
    Some(is_alive)
}
