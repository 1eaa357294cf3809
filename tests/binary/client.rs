//! Tests the client, using only etcd's API. `SERVER_BIN` names another server to test it against.

use std::fs;
use std::time::Duration;

use chainfire_client::{Client, Compare, Error, EventKind, Keys, Op, OpResult, Tls, Txn};
use chainfire_proto::etcdserverpb::auth_client::AuthClient;
use chainfire_proto::etcdserverpb::{
    AuthEnableRequest, AuthRoleAddRequest, AuthUserAddRequest, AuthUserGrantRoleRequest,
};
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use rustix::process::Signal;

use crate::fleet::{
    self, CHAINFIRE, Server, client_of, eventually, fresh_ip, leader_first, within_timeout,
};

#[allow(dead_code)]
#[path = "../../chainfire-client/examples/coordination.rs"]
mod coordination;
#[allow(dead_code)]
#[path = "../../chainfire-client/examples/keys.rs"]
mod keys;

const TTL: Duration = Duration::from_secs(2);

async fn start_cluster(size: usize, scheme: &str, flags: &[&str]) -> Vec<Server> {
    fleet::start_cluster(
        &std::env::var("SERVER_BIN").unwrap_or(CHAINFIRE.into()),
        size,
        scheme,
        flags,
    )
    .await
}

async fn one_member() -> (Vec<Server>, Client) {
    let members = start_cluster(1, "http", &[]).await;
    let client = Client::connect(members[0].endpoint()).await.unwrap();
    (members, client)
}

/// Creates the user root with the password `secret`, and turns auth on.
pub async fn enable_auth(member: &Server) {
    let endpoint = tonic::transport::Endpoint::from_shared(format!("http://{}", member.endpoint()));
    let (mut auth, root) =
        (AuthClient::new(endpoint.unwrap().connect_lazy()), || "root".to_owned());
    let user = AuthUserAddRequest { name: root(), password: "secret".into(), ..Default::default() };
    auth.user_add(user).await.unwrap();
    auth.role_add(AuthRoleAddRequest { name: root() }).await.unwrap();
    auth.user_grant_role(AuthUserGrantRoleRequest { user: root(), role: root() }).await.unwrap();
    auth.auth_enable(AuthEnableRequest {}).await.unwrap();
}

#[tokio::test]
async fn the_examples_run() {
    let (members, _) = one_member().await;
    keys::run(&members[0].endpoint()).await.unwrap();
    coordination::run(&members[0].endpoint()).await.unwrap();
}

#[tokio::test]
async fn keys_are_swapped_and_read_back_at_any_revision_or_version() -> Result<(), Error> {
    let (_members, client) = one_member().await;
    assert_eq!(client.compare_and_swap("k", None, "1").await?, Some(2));
    assert_eq!(client.compare_and_swap("k", None, "x").await?, None);
    assert_eq!(client.compare_and_swap("k", Some(b"x"), "x").await?, None);
    assert_eq!(client.compare_and_swap("k", Some(b"1"), "2").await?, Some(3));
    let mut revisions = vec![0, 2, 3];
    for version in 3..=20 {
        client.put("other", [0xff]).await?;
        revisions.push(client.put("k", version.to_string()).await?);
    }
    assert_eq!(client.get_str("other").await, Err(Error::NotText));
    assert_eq!(client.get_at_revision("k", 1000).await, Err(Error::FutureRevision));

    client.compact(revisions[7] + 1).await?;
    for version in 0..=21 {
        let expected = match version {
            1..7 => Err(true),
            7..=20 => Ok(Some(version.to_string().into())),
            _ => Ok(None),
        };
        let found = client.get_at_version("k", version).await;
        let found = found.map_err(|error| matches!(error, Error::Compacted { .. }));
        assert_eq!(found.map(|kv| kv.map(|kv| kv.value)), expected, "version {version}");
    }
    assert_eq!((client.delete("k").await?, client.delete("k").await?), (1, 0));
    assert!(matches!(client.put("", "v").await, Err(Error::Refused { .. })));
    Ok(())
}

#[tokio::test]
async fn a_txn_takes_one_branch_and_a_scan_keeps_its_revision() -> Result<(), Error> {
    let (_members, client) = one_member().await;
    let fill = (0..10).fold(Txn::new(), |txn, n| txn.then(Op::put(format!("s/{n}"), "old")));
    let filled = client.txn(fill).await?.revision;
    let mut scan = client.scan(Keys::prefix("s/"), 4);
    let mut pages = Vec::from_iter(scan.next_page().await?);

    let nested =
        Txn::new().when(Compare::present("s/9")).then(Op::delete(Keys::range("s/5", "s/8")));
    let txn = Txn::new()
        .when(Compare::create_revision(Keys::prefix("s/")).equals(filled))
        .when(Compare::mod_revision("s/0").less_than(filled))
        .then(Op::delete(Keys::prefix("")))
        .otherwise(Op::txn(nested))
        .otherwise(Op::get(Keys::prefix("s/")));
    let result = client.txn(txn).await?;
    assert!(!result.succeeded && result.keys().count() == 7);
    assert!(
        matches!(&result.results[0], OpResult::Txn(nested) if matches!(nested.results[..], [OpResult::Deleted { count: 3, .. }]))
    );

    while let Some(page) = scan.next_page().await? {
        pages.push(page);
    }
    assert_eq!(
        (Vec::from_iter(pages.iter().map(Vec::len)), scan.revision()),
        (vec![4, 4, 2], Some(filled))
    );
    assert_eq!(client.get_prefix("").await?.len(), 7);
    Ok(())
}

#[tokio::test]
async fn a_watch_has_no_gap_and_no_repeat_while_each_member_dies_in_turn() -> Result<(), Error> {
    let mut members = start_cluster(3, "http", &[]).await;
    let mut watch = client_of(&members).watch(Keys::prefix("w/")).await?;
    let (writer, mut seen) = (client_of(&members), Vec::new());
    for round in 0..6 {
        members[round % 3].stop(Signal::KILL);
        let mut last = 0;
        for n in 0..10 {
            let txn = Txn::new().then(Op::put(format!("w/{n}"), "")).then(Op::put("w/pair", ""));
            let write = async || writer.with_timeout(TTL).txn(txn.clone()).await.ok();
            last = eventually("a write succeeds", write).await.revision;
        }
        // The watch is left halfway through a revision when the next member is killed.
        while seen.last() != Some(&last) {
            seen.push(within_timeout(watch.try_next()).await?.unwrap().revision());
        }
        members[round % 3].start();
        eventually("it is back", async || members[round % 3].client().get("k").await.ok()).await;
    }
    assert_eq!(seen, Vec::from_iter((0..seen.len() as i64).map(|nth| 2 + nth / 2)));
    Ok(())
}

#[tokio::test]
async fn a_watch_of_compacted_history_ends_with_that_error() -> Result<(), Error> {
    let (_members, client) = one_member().await;
    for _ in 0..4 {
        client.put("k", "v").await?;
    }
    client.compact(4).await?;
    let outcomes: Vec<_> = within_timeout(client.watch_from("k", 2).await?.collect()).await;
    assert!(matches!(outcomes[..], [Err(Error::Compacted { oldest: Some(4), .. })]));
    Ok(())
}

#[tokio::test]
async fn a_read_passes_over_a_hung_member_and_a_write_to_one_has_an_unknown_outcome() {
    let mut members = start_cluster(3, "http", &[]).await;
    leader_first(&mut members).await;
    members.reverse();
    let [reader, writer] = [(); 2].map(|()| client_of(&members).with_timeout(3 * TTL));
    writer.put("k", "v").await.unwrap();
    members[0].signal(Signal::STOP);
    let leaser = client_of(&members);
    let (read, write, lock) =
        tokio::join!(reader.get_str("k"), writer.put("other", "v"), leaser.lock("lock", TTL));
    assert!(lock.is_ok(), "its TTL counts from the attempt that succeeded: {lock:?}");
    assert_eq!(read, Ok(Some("v".into())));
    assert!(matches!(write, Err(Error::UnknownOutcome(_))), "{write:?}");
    writer.put("k", "through the next").await.unwrap();
    assert_eq!(writer.members().await.unwrap().len(), 3);

    let nobody = Client::builder(format!("{}:2379", fresh_ip())).timeout(TTL / 10).build().unwrap();
    let write = nobody.put("k", "v").await;
    assert!(matches!(&write, Err(Error::Unavailable(why)) if why.contains("refused")), "{write:?}");
}

#[tokio::test]
async fn a_lease_outlives_its_ttl_and_its_leader_and_knows_when_it_is_lost() -> Result<(), Error> {
    let mut members = start_cluster(3, "http", &[]).await;
    leader_first(&mut members).await;
    let client = client_of(&members);
    let lease = client.lease(2 * TTL).await?;
    client.put_with_lease("kept", "", &lease).await?;
    let mut lapsing = client.watch("lapsing").await?.skip(1);
    client.put_with_ttl("lapsing", "", 3 * TTL).await?;
    members[0].stop(Signal::KILL);

    assert_eq!(within_timeout(lapsing.try_next()).await?.unwrap().kind, EventKind::Delete);
    assert!(client.get("kept").await?.is_some() && lease.lost().now_or_never().is_none());
    members[1].stop(Signal::KILL);
    within_timeout(lease.lost()).await;
    Ok(())
}

#[tokio::test]
async fn locks_and_elections_take_turns_and_fence_off_earlier_holders() -> Result<(), Error> {
    let (_members, client) = one_member().await;
    let first = client.lock("lock", 30 * TTL).await?;
    let contend = |client: Client| tokio::spawn(async move { client.lock("lock", 30 * TTL).await });
    let queued = async |count| {
        let is_so = async || (client.get_prefix("lock/").await.ok()?.len() == count).then_some(());
        eventually("the queue is as expected", is_so).await;
    };
    let quitter = contend(client.clone());
    queued(2).await;
    let second = contend(client.clone());
    queued(3).await;
    quitter.abort();
    queued(2).await;
    assert!(!second.is_finished());

    let (fence, guarded) = (first.fencing_revision(), Txn::new().when(first.is_held()));
    assert!(client.txn(guarded.clone()).await?.succeeded);
    first.unlock().await?;
    assert!(within_timeout(second).await.unwrap()?.fencing_revision() > fence);
    assert!(!client.txn(guarded).await?.succeeded);

    let mut leaders = client.observe("seat").map_ok(|leader| leader.map(|kv| kv.value));
    assert_eq!(leaders.try_next().await?, Some(None));
    let leadership = client.campaign("seat", "a", 30 * TTL).await?;
    assert_eq!(within_timeout(leaders.try_next()).await?, Some(Some("a".into())));
    leadership.proclaim("b").await?;
    assert_eq!(within_timeout(leaders.try_next()).await?, Some(Some("b".into())));
    assert_eq!(
        client.leader("seat").await?.unwrap().create_revision,
        leadership.fencing_revision()
    );
    client.delete(Keys::prefix("seat/")).await?;
    assert_eq!(leadership.proclaim("c").await, Err(Error::LeaseEnded));
    Ok(())
}

#[tokio::test]
async fn a_login_is_renewed_when_its_token_has_ended() -> Result<(), Error> {
    let key = tempfile::NamedTempFile::new().unwrap();
    fs::write(&key, [b'k'; 32]).unwrap();
    let jwt =
        format!("--auth-token=jwt,sign-method=HS256,priv-key={},ttl=2s", key.path().display());
    let members = start_cluster(1, "http", &[&jwt, "--bcrypt-cost=4"]).await;
    let as_root =
        |password| Client::builder(members[0].endpoint()).login("root", password).connect();
    let client = as_root("secret").await?;
    enable_auth(&members[0]).await;
    assert!(matches!(members[0].client().put("k", "v").await, Err(Error::Denied(_))));
    assert!(matches!(as_root("wrong").await, Err(Error::Denied(_))));

    // The key outlasts the token that wrote it.
    let (watcher, revision) =
        (as_root("secret").await?, client.put_with_ttl("k", "", 2 * TTL).await?);
    eventually("it expires", async || client.get("k").await.unwrap().is_none().then_some(())).await;
    assert!(watcher.watch_from("k", revision).await?.try_next().await?.is_some());
    Ok(())
}

#[tokio::test]
async fn tls_is_verified_both_ways() -> Result<(), Error> {
    let (folder, key) = (tempfile::tempdir().unwrap(), rcgen::KeyPair::generate().unwrap());
    let mut authority = rcgen::CertificateParams::default();
    authority.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    authority.distinguished_name.push(rcgen::DnType::CommonName, "authority");
    let authority =
        rcgen::CertifiedIssuer::self_signed(authority, rcgen::KeyPair::generate().unwrap())
            .unwrap();
    // The server's address is not known yet, but it will be in this block of addresses.
    let block = u32::from(fresh_ip()) & !1023;
    let names =
        Vec::from_iter((block..block + 1024).map(|ip| std::net::Ipv4Addr::from(ip).to_string()));
    let cert = rcgen::CertificateParams::new(names).unwrap().signed_by(&key, &authority).unwrap();
    let files =
        [("trusted-ca", authority.pem()), ("cert", cert.pem()), ("key", key.serialize_pem())];
    let flags = files.map(|(name, pem)| {
        fs::write(folder.path().join(name), pem).unwrap();
        format!("--{name}-file={}", folder.path().join(name).display())
    });
    let members = start_cluster(1, "https", &flags.each_ref().map(String::as_str)).await;

    let with = |tls| Client::builder(members[0].endpoint()).tls(tls);
    let trusting = Tls::default().authorities(authority.pem());
    with(trusting.clone().identity(cert.pem(), key.serialize_pem()))
        .connect()
        .await?
        .put("k", "v")
        .await?;
    let trusting_only =
        |pem| Tls::default().authorities(pem).identity(cert.pem(), key.serialize_pem());
    // As with etcd's client, trusting the member's own certificate works in place of trusting its
    // authority.
    with(trusting_only(cert.pem())).connect().await?;
    let doubting = trusting_only(rcgen::generate_simple_self_signed([]).unwrap().cert.pem());
    for tls in [trusting, doubting] {
        assert!(matches!(with(tls).timeout(TTL / 4).connect().await, Err(Error::Unavailable(_))));
    }
    let plain = Client::builder("http://localhost:1").tls(Tls::default()).build();
    assert!(matches!(plain, Err(Error::Setup(_))));
    Ok(())
}
