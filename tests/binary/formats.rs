//! Opens data directories that releases have written. The scripts in `tests/formats` say what they
//! hold.

use std::fs::{self, File};
use std::future::ready;
use std::path::Path;

use chainfire_client::fs::{FsEventKind, Place, ROOT};
use chainfire_client::regions::Regions;
use chainfire_client::{Client, Error, Quota, Reason};
use chainfire_proto::etcdserverpb::auth_client::AuthClient;
use chainfire_proto::etcdserverpb::cluster_client::ClusterClient;
use chainfire_proto::etcdserverpb::kv_client::KvClient;
use chainfire_proto::etcdserverpb::lease_client::LeaseClient;
use chainfire_proto::etcdserverpb::maintenance_client::MaintenanceClient;
use chainfire_proto::etcdserverpb::*;
use flate2::read::GzDecoder;
use futures_util::TryStreamExt;
use tonic::transport::Channel;
use tonic::{Code, Request};

use crate::fleet::within_timeout;
use crate::work_dir::{WorkDir, files};

fn unpack(version: &str) -> WorkDir {
    let (dir, source) = (WorkDir::new(), Path::new("tests/formats").join(version));
    for packed in files(&source).keys().filter(|path| path.is_file()) {
        let path =
            dir.data("member").join(packed.strip_prefix(&source).unwrap()).with_extension("");
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        let mut content = GzDecoder::new(File::open(packed).unwrap());
        std::io::copy(&mut content, &mut File::create(path).unwrap()).unwrap();
    }
    dir
}

async fn log_in(channel: &Channel, name: &str, password: &str) -> Login {
    let request = AuthenticateRequest { name: name.into(), password: password.into() };
    Login(AuthClient::new(channel.clone()).authenticate(request).await.unwrap().into_inner().token)
}

struct Login(String);

impl Login {
    fn sign<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        request.metadata_mut().insert("token", self.0.parse().unwrap());
        request
    }
}

#[test]
fn version_1_opens_whole() {
    let dir = unpack("1");
    assert!(dir.subcommand("verify --data-dir=default.etcd").contains("is sound"));
    let _member = dir.start(&[]);
    dir.with_channel(async |channel| {
        let root = log_in(&channel, "root", "secret").await;
        let alice = log_in(&channel, "alice", "wonder").await;
        let get = async |user: &Login, key: &'static str, revision| {
            let request =
                user.sign(RangeRequest { key: key.into(), revision, ..Default::default() });
            let response = KvClient::new(channel.clone()).range(request).await;
            response.map(|found| found.into_inner().kvs.remove(0)).map_err(|status| status.code())
        };
        assert_eq!(get(&alice, "history", 0).await.unwrap().value, "third");
        assert_eq!(get(&alice, "history", 4).await.unwrap().value, "second");
        assert_eq!(get(&alice, "history", 3).await, Err(Code::OutOfRange));
        assert_eq!(get(&alice, "tail", 0).await, Err(Code::PermissionDenied));
        assert_eq!(get(&root, "tail", 0).await.unwrap().value, "only in the log");

        let id = get(&root, "leased", 0).await.unwrap().lease;
        let request = root.sign(LeaseTimeToLiveRequest { id, keys: true });
        let lease = LeaseClient::new(channel.clone())
            .lease_time_to_live(request)
            .await
            .unwrap()
            .into_inner();
        assert_eq!((lease.granted_ttl, lease.keys), (1_000_000, vec!["leased".into()]));

        let request = root.sign(MemberListRequest::default());
        let members = ClusterClient::new(channel.clone())
            .member_list(request)
            .await
            .unwrap()
            .into_inner()
            .members;
        assert_eq!(
            (members.len(), members.iter().filter(|member| member.is_learner).count()),
            (2, 1)
        );

        let request = root.sign(HashKvRequest::default());
        let hash =
            MaintenanceClient::new(channel.clone()).hash_kv(request).await.unwrap().into_inner();
        assert_eq!((hash.hash, hash.compact_revision, hash.hash_revision), (1762683943, 4, 8));
    });
}

#[test]
fn its_log_is_dumped_without_credentials() {
    let dump = unpack("1").subcommand("log dump default.etcd");
    let commands =
        dump.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
    let puts = commands.filter(|line| line["command"]["put"]["key"] == "aGlzdG9yeQ==");
    assert_eq!(Vec::from_iter(puts.map(|line| line["index"].clone())), ["6", "7", "9"]);
    assert!(dump.contains(r#""add_user":{"name":"alice""#) && dump.contains("issue_token"));
    assert!(!dump.contains("hash") && !dump.contains("digest"), "{dump}");
}

#[tokio::test]
async fn version_1_keeps_the_keys_of_every_service() -> Result<(), Error> {
    let dir = unpack("1-services");
    assert!(dir.subcommand("verify --data-dir=default.etcd").contains("is sound"));
    let _member = dir.start(&[]);
    let endpoint = format!("unix://{}", dir.0.path().join("client:0").display());
    let root = Client::builder(&endpoint).login("root", "secret").connect().await?;

    // These are the last numbers that the release gave out. The timestamp is in the year 2126.
    assert!(root.timestamp().await? > 324_518_187_103_748_096);
    assert!(root.alloc_ids(1).await?.start > 1008);

    let setting =
        dir.subcommand(&format!("leader-lease --endpoints={endpoint} --user=root:secret -w json"));
    assert_eq!(setting, "{\"enabled\":true}\n");

    check_regions(root.regions()).await?;
    check_mounts(&root).await?;
    check_tenant(&root).await
}

async fn check_regions(regions: Regions) -> Result<(), Error> {
    let stores = regions.stores().await?;
    let stores = Vec::from_iter(stores.iter().map(|store| (store.id, &*store.address)));
    assert_eq!(stores, [(1, "store-a:7000"), (3, "store-b:7000")]);

    let routes = regions.list("", 0).await?.routes;
    assert!(routes.iter().all(|route| route.leader_address == "store-a:7000"));
    let ranges = routes.into_iter().map(|route| route.region);
    assert_eq!(
        Vec::from_iter(ranges.map(|region| (region.id, region.end_key, region.version))),
        [(2, "m".into(), 2), (5, "t".into(), 3), (7, "".into(), 3)]
    );
    assert_eq!(regions.route_by_id(7).await?.unwrap().region.start_key, "t");
    Ok(())
}

async fn check_mounts(root: &Client) -> Result<(), Error> {
    let mounts = root.mounts().await?;
    assert_eq!(
        Vec::from_iter(mounts.iter().map(|mount| (
            &*mount.name,
            mount.is_retired,
            &*mount.snapshots
        ))),
        [("data", false, &[(1, 2)][..]), ("old", true, &[])]
    );

    let mount = root.mount("data");
    let file = mount.tree().resolve(ROOT, "d/g").await?;
    assert_eq!((file.id, file.size, file.mode, file.links), (3, 8, 0o600, 1));
    assert_eq!(
        mount.tree().resolve(ROOT, "d/f").await.unwrap_err().reason(),
        Some(Reason::NotFound)
    );
    let in_snapshot = mount.tree_at(1).lookup(Place::new(2, "f")).await?;
    assert_eq!((in_snapshot.size, in_snapshot.mode, in_snapshot.links), (7, 0o644, 2));

    let usage = mount.usage(2).await?;
    assert_eq!((usage.count, usage.bytes, usage.quota), (1, 8, Quota::new(0, 2)));
    assert_eq!(mount.create_file(Place::new(2, "new"), 0o644, 0).await?.id, 4);

    // The journal still has the first change to the mount's tree.
    let mut feed =
        mount.watch(ROOT, 1).await?.try_filter(|changes| ready(!changes.events.is_empty()));
    let first = within_timeout(feed.try_next()).await?.unwrap().events.remove(0);
    assert_eq!((first.kind, first.to), (FsEventKind::Created, Some(Place::new(ROOT, "d"))));
    Ok(())
}

async fn check_tenant(root: &Client) -> Result<(), Error> {
    let [tenant] = &root.tenants().await?[..] else { panic!("there should be one tenant") };
    assert_eq!((&*tenant.name, &*tenant.users), ("acme", &["alice".to_owned()][..]));
    assert_eq!((tenant.usage.count, tenant.usage.quota), (2, Quota::new(0, 2)));

    let alice = root.with_login("alice", "wonder");
    let keys = alice.get_prefix("").await?.into_iter().map(|kv| (kv.key, kv.value));
    assert_eq!(
        Vec::from_iter(keys),
        [("first".into(), "in the backend".into()), ("second".into(), "in the log".into())]
    );
    assert_eq!(alice.put("third", "").await.unwrap_err().reason(), Some(Reason::OverQuota));
    assert_eq!(root.get("first").await?, None);
    Ok(())
}
