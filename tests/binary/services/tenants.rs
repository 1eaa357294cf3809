//! Tests tenants. `compat-tests/auth` also tests them with etcd's own client, and its locks and
//! elections.

use std::time::Duration;

use bytes::Bytes;
use chainfire_client::{Client, Error, Keys, Op, Quota, Reason, Txn};
use chainfire_proto::etcdserverpb::auth_client::AuthClient;
use chainfire_proto::etcdserverpb::compare::TargetUnion;
use chainfire_proto::etcdserverpb::kv_client::KvClient;
use chainfire_proto::etcdserverpb::lease_client::LeaseClient;
use chainfire_proto::etcdserverpb::request_op::Request as Operation;
use chainfire_proto::etcdserverpb::*;
use futures_util::{StreamExt, TryStreamExt};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tonic::transport::Channel;
use tonic::{Request, Status};

use super::reason;
use crate::fleet::{CHAINFIRE, Server, start_cluster, within_timeout};

async fn channel(member: &Server) -> Channel {
    Channel::from_shared(format!("http://{}", member.endpoint())).unwrap().connect().await.unwrap()
}

/// Starts a member with auth on. For each name it creates a tenant, and a user who is bound to it.
pub async fn with_tenants(names: &[&str]) -> (Server, Client) {
    let member = start_cluster(CHAINFIRE, 1, "http", &["--unsafe-no-fsync", "--bcrypt-cost=4"])
        .await
        .remove(0);
    let (mut auth, root) = (AuthClient::new(channel(&member).await), as_user(&member, "root"));
    for &name in names.iter().chain(&["root"]) {
        auth.user_add(AuthUserAddRequest {
            name: name.into(),
            password: name.into(),
            ..Default::default()
        })
        .await
        .unwrap();
    }
    auth.user_grant_role(AuthUserGrantRoleRequest { user: "root".into(), role: "root".into() })
        .await
        .unwrap();
    auth.auth_enable(AuthEnableRequest {}).await.unwrap();
    for name in names {
        root.create_tenant(name, Quota::default()).await.unwrap();
        root.bind_user(name, name).await.unwrap();
    }
    (member, root)
}

pub fn as_user(member: &Server, name: &str) -> Client {
    member.client().with_login(name, name)
}

struct Requests(StdRng);

impl Requests {
    /// Returns a random key. The choices include keys that try to leave the tenant's prefix, and
    /// the key just past all tenants' keys.
    fn key(&mut self) -> Bytes {
        const KEYS: [&[u8]; 9] = [
            b"",
            b"\0",
            b"a",
            b"a/",
            b"k",
            b"k1",
            b"\xff\xff",
            b"../a.b/k",
            b"/_chainfire/tenants/keys0",
        ];
        let key = KEYS[self.0.gen_range(0..KEYS.len())];
        // The server without tenants would refuse a put under the reserved prefix, so such keys are
        // rare.
        if key.starts_with(b"/_") && self.0.gen_ratio(9, 10) { "/".into() } else { key.into() }
    }

    fn end(&mut self) -> Bytes {
        if self.0.r#gen() { Bytes::new() } else { self.key() }
    }

    fn put(&mut self) -> PutRequest {
        let key = Some(self.key()).filter(|key| !key.starts_with(b"/_")).unwrap_or_default();
        let (value, lease) = (vec![self.0.r#gen()].into(), self.0.gen_range(-3..4).max(0));
        PutRequest { key, value, lease, prev_kv: self.0.r#gen(), ..Default::default() }
    }

    fn range(&mut self) -> RangeRequest {
        let (limit, sort_order, count_only) =
            (self.0.gen_range(0..4), self.0.gen_range(0..3), self.0.gen_ratio(1, 9));
        RangeRequest {
            key: self.key(),
            range_end: self.end(),
            limit,
            sort_order,
            count_only,
            ..Default::default()
        }
    }

    fn delete(&mut self) -> DeleteRangeRequest {
        DeleteRangeRequest { key: self.key(), range_end: self.end(), prev_kv: self.0.r#gen() }
    }

    fn txn(&mut self) -> TxnRequest {
        let (result, target_union) =
            (self.0.gen_range(0..4), Some(TargetUnion::Version(self.0.gen_range(0..3))));
        let compare = vec![Compare {
            key: self.key(),
            range_end: self.end(),
            result,
            target_union,
            target: 0,
        }];
        let [success, failure] = [(); 2].map(|()| {
            let operations = (0..self.0.gen_range(0..3)).map(|_| match self.0.gen_range(0..8) {
                // Permissions are checked in both branches, so naming the other tenant's lease
                // would reveal that it exists.
                0..3 => Operation::RequestPut(PutRequest {
                    lease: self.0.gen_range(-3..3).max(0),
                    ..self.put()
                }),
                3..6 => Operation::RequestRange(self.range()),
                6 => Operation::RequestDeleteRange(self.delete()),
                _ => Operation::RequestTxn(self.txn()),
            });
            operations.map(|request| RequestOp { request: Some(request) }).collect()
        });
        TxnRequest { compare, success, failure }
    }

    /// Sends one random request, and describes its result without the ids of the member and the
    /// cluster.
    async fn send(&mut self, channel: &Channel, token: &str) -> String {
        let sign = |mut request: Request<()>| {
            request.metadata_mut().insert("token", token.parse().unwrap());
            Ok::<_, Status>(request)
        };
        let (mut kv, mut leases) = (
            KvClient::with_interceptor(channel.clone(), sign),
            LeaseClient::with_interceptor(channel.clone(), sign),
        );
        macro_rules! outcome {
            ($send:expr, |$response:ident| $shown:expr) => {
                match $send.await.map(tonic::Response::into_inner) {
                    Ok($response) => {
                        format!("at {}: {:?}", $response.header.unwrap().revision, $shown)
                    }
                    Err(status) => status.message().to_owned(),
                }
            };
        }
        // Lease 3 only ever belongs to the other tenant.
        let (id, own) = (self.0.gen_range(1..4), self.0.gen_range(1..3));
        match self.0.gen_range(0..16) {
            0..4 => outcome!(kv.put(self.put()), |response| response.prev_kv),
            4..7 => outcome!(kv.range(self.range()), |response| (
                response.kvs,
                response.count,
                response.more
            )),
            7 => outcome!(kv.delete_range(self.delete()), |response| (
                response.deleted,
                response.prev_kvs
            )),
            8..12 => {
                outcome!(kv.txn(self.txn()), |response| (response.succeeded, response.responses))
            }
            12 => {
                outcome!(leases.lease_grant(LeaseGrantRequest { id: own, ttl: 3600 }), |response| {
                    response.id
                })
            }
            13 => outcome!(leases.lease_revoke(LeaseRevokeRequest { id }), |response| ()),
            14 => outcome!(
                leases.lease_time_to_live(LeaseTimeToLiveRequest { id, keys: true }),
                |response| (response.granted_ttl, response.keys)
            ),
            _ => outcome!(leases.lease_leases(LeaseLeasesRequest {}), |response| response
                .leases
                .len()),
        }
    }
}

async fn token(channel: &Channel, name: &str) -> String {
    let request = AuthenticateRequest { name: name.into(), password: name.into() };
    AuthClient::new(channel.clone()).authenticate(request).await.unwrap().into_inner().token
}

/// The model is a second server, with no tenant and nothing else in it.
#[tokio::test]
async fn a_tenant_cannot_tell_that_it_is_not_alone() -> Result<(), Error> {
    let ((member, root), plain) =
        (with_tenants(&["a", "a.b", "a0"]).await, super::single_member().await);
    let channels = [channel(&member).await, channel(&plain).await];
    let mut grant = Request::new(LeaseGrantRequest { id: 3, ttl: 3600 });
    grant.metadata_mut().insert("token", token(&channels[0], "a0").await.parse().unwrap());
    LeaseClient::new(channels[0].clone()).lease_grant(grant).await.unwrap();
    let mut start = 0;
    for (name, key) in [("a.b", "k"), ("a0", "k"), ("root", "k"), ("root", "a"), ("root", "\0")] {
        start = as_user(&member, name).put(key, "theirs").await?;
    }
    while plain.client().put("pad", "").await? < start - 1 {}
    plain.client().delete("pad").await?;

    let everything = || Keys::prefix("");
    let (tenant, tokens) = (as_user(&member, "a"), [token(&channels[0], "a").await, String::new()]);
    let watches = [
        tenant.watch(everything()).await?,
        plain.client().watch(everything()).await?,
        root.watch(everything()).await?,
    ];
    let mut requests = [(); 2].map(|()| Requests(StdRng::seed_from_u64(0)));
    for step in 0..3000 {
        let [ours, theirs] = &mut requests;
        let outcomes = tokio::join!(
            ours.send(&channels[0], &tokens[0]),
            theirs.send(&channels[1], &tokens[1])
        );
        assert_eq!(outcomes.0, outcomes.1, "step {step}");
    }
    let last = tenant.put("last", "").await?;
    assert!(last == plain.client().put("last", "").await? && last > start + 500);

    let mut events = Vec::new();
    for watch in watches {
        let before_last =
            watch.try_take_while(|event| std::future::ready(Ok(event.revision() < last)));
        events.push(within_timeout(before_last.try_collect::<Vec<_>>()).await?);
    }
    assert_eq!(events[0], events[1]);
    assert_eq!(events[2].len(), events[0].len());
    assert!(events[2].iter().all(|event| event.kv.key.starts_with(b"/_chainfire/tenants/keys/a/")));
    Ok(())
}

#[tokio::test]
async fn its_quota_counts_what_it_has_now() -> Result<(), Error> {
    let (member, root) = with_tenants(&["a"]).await;
    let tenant = as_user(&member, "a");
    root.set_tenant_quota("a", Quota::new(10, 2)).await?;
    tenant.put("k1", "1234").await?;
    let lease = tenant.lease(Duration::from_secs(3600)).await?;
    tenant.put_with_lease("k2", "12", &lease).await?;
    assert_eq!(reason(tenant.put("k2", "123").await), Err(Reason::OverQuota));
    tenant.put("k1", "").await?;
    assert_eq!(
        reason(tenant.txn(Txn::new().then(Op::put("3", ""))).await).err(),
        Some(Reason::OverQuota)
    );
    lease.revoke().await?;
    tenant.put("3", "1234567").await?;
    let usage = root.tenants().await?[0].usage;
    assert_eq!((usage.bytes, usage.count), (10, 2));

    root.set_tenant_quota("a", Quota::new(1, 1)).await?;
    tenant.put("3", "123").await.map(drop)
}

#[tokio::test]
async fn a_successor_of_the_same_name_inherits_nothing() -> Result<(), Error> {
    let (member, root) = with_tenants(&["a", "b"]).await;
    let (old, new) = (as_user(&member, "a"), as_user(&member, "b"));
    let lease = old.lease(Duration::from_secs(3600)).await?;
    let then = old.put("k", "old").await?;
    let mut watch = old.watch("k").await?;
    assert_eq!(reason(root.bind_user("a", "b").await), Err(Reason::Exists));
    assert!(matches!(old.tenants().await, Err(Error::Denied(_))));
    for name in ["iam", "metrics", "_system", "a/b", ""] {
        assert_eq!(reason(root.create_tenant(name, Quota::default()).await), Err(Reason::Invalid));
    }

    for name in ["a", "b"] {
        root.delete_tenant(name).await?;
    }
    root.create_tenant("a", Quota::default()).await?;
    root.bind_user("a", "b").await?;
    assert_eq!((new.get("k").await?, new.get_at_revision("k", then).await?), (None, None));
    assert_eq!(new.put_with_lease("k", "", &lease).await, Err(Error::LeaseEnded));
    new.put("k", "new").await?;
    assert_eq!(
        within_timeout(new.watch_from("k", 1).await?.next()).await.unwrap()?.kv.value,
        "new"
    );
    assert!(matches!(within_timeout(watch.next()).await, Some(Err(Error::Denied(_)))));
    assert!(matches!(old.get("k").await, Err(Error::Denied(_))));
    Ok(())
}
