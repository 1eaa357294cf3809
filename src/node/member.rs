//! Running a member: opening or creating its data, starting its server and its API, and stopping.

use std::sync::Arc;
use std::time::Duration;

use chainfire_client::Client;
use chainfire_proto::internal::Identity;
use futures_util::future::OptionFuture;
use prometheus::IntCounterVec;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::destinations::Destinations;
use super::migration::Migration;
use super::sockets::{Listeners, Network};
use super::{
    ClusterView, Error, Running, adoption, bootstrap, cluster_view, force, recover, setup,
    worker_registry,
};
use crate::api::{self, ListenerKind};
use crate::archive::{Archiver, Bucket, backups};
use crate::config::{Config, Role};
use crate::etcd::mixed::{EtcdPeers, EtcdTransport};
use crate::halt::{Cause, Halt};
use crate::net::{self, Listener, ServeOptions};
use crate::services::Services;
use crate::storage::backend::StorageBackend;
use crate::storage::{DataDir, DirContents};
use crate::store::Refusal;
use crate::{gossip, server, version};

/// How long a shutdown waits for reads that are under way, so that nothing is logged after its cause.
const READ_DRAIN_TIMEOUT: Duration = Duration::from_secs(1);

/// Where a member's data comes from.
enum Origin<'a> {
    Restart(Identity),
    Adoption,
    New(bootstrap::Plan),
    /// The member adds itself through these endpoints, once it has bound its ports.
    SelfJoin(&'a [String]),
}

/// A member's sockets, apart from those for its peers.
struct ClientListeners {
    client: Vec<Listener>,
    http: Vec<Listener>,
    metrics: Vec<Listener>,
    rejected: IntCounterVec,
    gossip: Option<gossip::Socket>,
}

/// What only some members run.
struct OptionalTasks {
    migration: Option<Migration>,
    archiver: Option<Archiver>,
    backups: Option<Bucket>,
}

/// Runs a member until `stop`, or until it is removed or fails. Every check that can refuse the
/// start comes before the first change on disk.
pub fn run(
    config: Arc<Config>,
    backend: Option<Arc<dyn StorageBackend>>,
    stop: CancellationToken,
    started: impl FnOnce(Running),
) -> Result<(), Error> {
    let runtime = setup::runtime()?;
    let network = Network::new(&config)?;
    let api_setup = api::Setup::new(&config)?;
    let Destinations { archive, backups, audit_log } = Destinations::open(&config)?;
    let mut directory = setup::lock_directory(&config, backend)?;
    let origin = match directory.contents()? {
        DirContents::Member(identity) => Origin::Restart(identity),
        DirContents::Etcd => Origin::Adoption,
        DirContents::Empty => match &config.join {
            Some(endpoints) => Origin::SelfJoin(endpoints),
            None => {
                let planning = bootstrap::plan(&config, &network.dialer);
                let Some(plan) = runtime.block_on(stop.run_until_cancelled(planning)) else {
                    return Ok(());
                };
                Origin::New(plan?)
            }
        },
    };
    let Listeners { peer, client, http, metrics, rejected } = network.listen(&config)?;
    let listeners =
        ClientListeners { client, http, metrics, rejected, gossip: gossip::Socket::bind(&config)? };
    let open = |directory: &DataDir, identity| {
        let mut recovered = recover::recover(directory, identity, &config)?;
        if config.force_new_cluster {
            force::force_new_cluster(&mut recovered)?;
        }
        network.persist()?;
        Ok::<_, Error>(recovered)
    };
    let create = |plan: bootstrap::Plan, directory: &mut DataDir| {
        let identity = plan.create(directory)?;
        open(directory, identity)
    };
    let recovered = match origin {
        Origin::Restart(identity) => open(&directory, identity)?,
        Origin::Adoption => {
            adoption::adopt(&mut directory, &config, &network.dialer, &runtime, open)?
        }
        Origin::New(plan) => create(plan, &mut directory)?,
        Origin::SelfJoin(endpoints) => {
            let joining = bootstrap::self_join(&config, endpoints, &network.dialer);
            let Some(plan) = runtime.block_on(stop.run_until_cancelled(joining)) else {
                return Ok(());
            };
            create(plan?, &mut directory)?
        }
    };

    let identity = recovered.identity;
    let view = recovered.machine.view();
    info!(
        name = config.name,
        member_id = format_args!("{:x}", identity.member_id),
        cluster_id = format_args!("{:x}", identity.cluster_id),
        data_dir = %config.data_dir.display(),
        revision = view.revision.0,
        etcd_version = version::ETCD,
        chainfire_version = env!("CARGO_PKG_VERSION"),
        snapshot_catchup_entries = config.snapshot_catchup_entries,
        "starting a member",
    );

    let halt = Halt::default();
    let mut etcd_peers = None;
    let (server, threads) = server::start(
        config.clone(),
        recovered,
        peer,
        network.dialer,
        audit_log,
        &halt,
        |endpoint, store| {
            etcd_peers = EtcdPeers::new(endpoint, store);
            Some(Arc::new(EtcdTransport(etcd_peers.clone()?)))
        },
    )?;
    let migration = etcd_peers.map(|peers| Migration::new(server.clone(), peers, &directory));
    let archiver = archive.map(|archive| Archiver::new(archive, config.clone(), server.clone()));
    let tasks = OptionalTasks { migration, archiver, backups };
    let deps = api::Deps {
        services: Arc::new(Services::new(server.clone(), halt.clone())),
        traffic_stats: Arc::default(),
        halt: halt.clone(),
        stopping: CancellationToken::new(),
        config,
        server,
    };
    let served = runtime.block_on(serve(api_setup, deps, listeners, tasks, stop, started));
    runtime.shutdown_timeout(READ_DRAIN_TIMEOUT);
    drop(threads);
    served?;

    match halt.cause() {
        Some(Cause::Failed(cause)) => return Err(Error::Halted(cause)),
        Some(Cause::Removed) => warn!("the member has been permanently removed from the cluster"),
        None => info!("stopped"),
    }
    Ok(())
}

async fn serve(
    api_setup: api::Setup,
    deps: api::Deps,
    listeners: ClientListeners,
    OptionalTasks { migration, mut archiver, backups }: OptionalTasks,
    stop: CancellationToken,
    started: impl FnOnce(Running),
) -> Result<(), Error> {
    let api::Deps { config, server, halt, stopping, services, traffic_stats } = deps.clone();
    let ClientListeners { client, http, metrics, rejected, gossip } = listeners;
    let mut servers = JoinSet::new();
    let (gossip, gossiping) = gossip.map(|it| it.serve(stopping.clone())).transpose()?.unzip();
    gossiping.map(|gossiping| servers.spawn(gossiping));
    let (inner, channel) = net::in_process_listener();
    let cluster_view = watch::Sender::<ClusterView>::default();
    started(Running {
        client: Client::in_process(channel),
        cluster_view: cluster_view.subscribe(),
    });

    let options = ServeOptions {
        max_concurrent_streams: config.max_concurrent_streams,
        ping_interval: config.grpc_keepalive_interval,
        ping_timeout: config.grpc_keepalive_timeout,
        drain_timeout: server::request_timeout(&config),
    };
    let router = api_setup.into_router(deps, rejected);
    let mut open = |listeners: Vec<Listener>, surface, event: Option<&str>| {
        for listener in listeners {
            if let Some(event) = event {
                info!(address = %listener.url, "{event}");
            }
            servers.spawn(net::serve(
                listener,
                router.for_listener(surface),
                options,
                stopping.clone(),
            ));
        }
    };
    // Probes must get a response even while there is no quorum to join.
    open(metrics, ListenerKind::Metrics, Some("serving metrics"));
    let work = async {
        // Until it has caught up with a quorum, a member could show clients an older state than
        // it showed them before its restart.
        match server.membership.publish().await {
            Ok(()) => {}
            Err(server::Error::Refused(Refusal::MemberNotFound)) => {
                return halt.stop(Cause::Removed);
            }
            Err(error) => return halt.fail(format!("cannot join the cluster: {error:?}")),
        }
        if config.initial_corrupt_check && !server.corruption.passes_initial_check().await {
            return halt
                .fail(format!("{:016x} found data inconsistency with peers", server.member_id.0));
        }
        OptionFuture::from(migration.as_ref().map(Migration::await_automatic_end)).await;
        // The services run on the threads that serve clients, until the last request has ended.
        tokio::spawn(services.run());
        info!("ready to serve client requests");
        let first_revision = server.store.view().revision.0 + 1;
        let surface = if http.is_empty() { ListenerKind::All } else { ListenerKind::Grpc };
        open(client, surface, Some("serving client traffic"));
        open(http, ListenerKind::Http, Some("serving client traffic"));
        open(vec![inner], ListenerKind::Grpc, None);

        let wants_vote = config.join.is_some() && config.role == Role::Voter;
        tokio::join!(
            cluster_view::follow(&config, &server, gossip.as_ref(), &cluster_view, first_revision),
            OptionFuture::from(wants_vote.then(|| bootstrap::become_voter(&server))),
            OptionFuture::from(
                gossip.as_ref().map(|it| worker_registry::record_workers(&server, it, &halt))
            ),
            OptionFuture::from(migration.as_ref().map(Migration::compare_hashes)),
            OptionFuture::from(archiver.as_mut().map(Archiver::run)),
            server.lessor.run(),
            server.quota.run(),
            traffic_stats.keep(),
            server.corruption.check_periodically(),
            server.corruption.check_compactions(),
            server.compactor.compact_on_schedule(),
            backups::back_up_regularly(&config, backups.as_ref(), &server, &halt),
        );
    };
    tokio::select! {
        () = work => {}
        () = server.compactor.finish_each() => {}
        () = server.space.run() => {}
        Some(()) = OptionFuture::from(migration.as_ref().map(Migration::finalize_when_due)) => {}
        () = halt.stopped() => {}
        () = stop.cancelled() => drop(server.membership.transfer_leadership().await),
    }
    stopping.cancel();
    servers.join_all().await;
    OptionFuture::from(archiver.as_mut().map(Archiver::finish)).await;
    Ok(())
}
