//! Starting a member's threads. Each component gets one, and all waiting for work is done here.
//!
//! The Raft driver shares its thread only with the peer connections, so neither client load nor a
//! disk can delay a heartbeat.

use std::convert::Infallible;
use std::fmt::Display;
use std::io;
use std::iter::once;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam_channel::{Receiver, TryRecvError, never, select_biased};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::applier::{self, Applier};
use super::components::{Components, Deps, Recovered};
use super::flusher::{self, Flusher};
use super::foreign_peers::ForeignPeers;
use super::handles::Server;
use super::limits::Limits;
use super::metrics::Metrics;
use super::peer_service::PeerService;
use crate::audit::AuditLog;
use crate::config::Config;
use crate::halt::Halt;
use crate::net::{Dialer, Listener};
use crate::raft::Event;
use crate::raft::log_reader::{self, LogReader};
use crate::raft::log_writer::{self, LogWriter};
use crate::raft::transport::{Endpoint, Transport};
use crate::store::Store;
use crate::{storage, store};

/// The length of the driver's queue of events. Each may be a few megabytes of messages from a peer.
const EVENT_QUEUE: usize = 64;

/// The member's threads. Dropping this stops them, and waits for the backend to be flushed.
pub struct Threads {
    stop: CancellationToken,
    threads: Vec<JoinHandle<()>>,
    halt: Halt,
}

/// Starts a member on its recovered data, and serves its peers. `foreign` is called once, and says
/// how to reach any peers that speak another protocol.
pub fn start(
    config: Arc<Config>,
    recovered: Recovered,
    peer_listeners: Vec<Listener>,
    dialer: Dialer,
    audit_log: Option<Arc<AuditLog>>,
    halt: &Halt,
    foreign: impl FnOnce(&Arc<Endpoint>, &Arc<Store>) -> Option<Arc<dyn ForeignPeers>>,
) -> io::Result<(Arc<Server>, Threads)> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let metrics = Arc::new(Metrics::new());
    let (to_driver, events) = mpsc::channel(EVENT_QUEUE);
    let endpoint = Arc::new(Endpoint {
        config: config.clone(),
        identity: recovered.identity,
        dialer,
        runtime: runtime.handle().clone(),
        events: to_driver.clone(),
        halt: halt.clone(),
        metrics: metrics.raft.clone(),
        own_urls: Default::default(),
    });
    let store = Arc::new(Store::new(recovered.machine.view().clone()));
    let foreign = foreign(&endpoint, &store);
    let transport = Transport::new(endpoint, foreign.clone().map(|it| it as _));
    let deps = Deps {
        store,
        config: config.clone(),
        limits: Limits::DEFAULT.with_max_batch(recovered.backend.max_batch_bytes()),
        raft_peers: transport.clone(),
        peer_client: foreign.clone().map_or(transport.clone(), |it| it.requests(transport.clone())),
        metrics,
        audit_log,
        halt: halt.clone(),
        seed: rand::random(),
    };
    let Components { server, mut driver, log_writer, log_reader, applier, flusher, to_applier } =
        Components::new(recovered, &deps, events).map_err(io::Error::other)?;

    let stop = CancellationToken::new();
    let snapshots = server.space.snapshots.clone();
    let routes = foreign.map(|it| it.routes(server.clone(), transport.clone(), snapshots.clone()));
    let peer_service = PeerService::new(config, server.clone(), transport, snapshots);
    runtime.spawn(peer_service.serve(peer_listeners, routes, stop.clone()));

    let mut threads = Threads { stop: stop.clone(), threads: Vec::new(), halt: halt.clone() };
    threads.spawn("raft", move || {
        let outcome = runtime.block_on(stop.run_until_cancelled(driver.run()));
        let _ = to_applier.send(applier::Job::Stop);
        runtime.shutdown_background();
        outcome.unwrap_or(Ok(()))
    })?;
    let events = to_driver.clone();
    threads.spawn("log-reader", move || read_log(log_reader, &events))?;
    threads.spawn("log", move || write_log(log_writer, &to_driver))?;
    threads.spawn("apply", move || apply(applier))?;
    threads.spawn("flush", move || flush(flusher))?;
    Ok((server, threads))
}

/// Runs until the jobs end or the disk fails.
fn write_log(
    (mut writer, jobs): (LogWriter, Receiver<log_writer::Job>),
    driver: &mpsc::Sender<Event>,
) -> storage::Result<()> {
    while let Ok(first) = jobs.recv() {
        let report = |ready_number| drop(driver.blocking_send(Event::Persisted { ready_number }));
        writer.write_batch(once(first).chain(jobs.try_iter()), report)?;
    }
    Ok(())
}

/// Runs until the jobs end.
fn read_log(
    (mut reader, jobs): (LogReader, Receiver<log_reader::Job>),
    driver: &mpsc::Sender<Event>,
) -> Result<(), Infallible> {
    for job in jobs {
        let _ = driver.blocking_send(Event::LogRead { job, entries: reader.read(job) });
    }
    Ok(())
}

/// Runs until told to stop, and then until everything is flushed.
fn apply(
    (mut applier, jobs, reports): (Applier, Receiver<applier::Job>, Receiver<flusher::Report>),
) -> store::Result<()> {
    let no_jobs = never();
    while !applier.has_stopped() {
        let mut first = None;
        select_biased! {
            recv(reports) -> report => match report {
                Ok(report) => applier.handle_report(report),
                // The flusher has reported its own failure.
                Err(_) => break,
            },
            recv(if applier.takes_jobs() { &jobs } else { &no_jobs }) -> job => {
                first = Some(job.unwrap_or(applier::Job::Stop));
            }
            default(applier.timeout().unwrap_or(Duration::MAX)) => {}
        }
        applier.apply_batch(first.into_iter().chain(jobs.try_iter()))?;
    }
    Ok(())
}

/// Runs until the jobs end or the live backend fails.
fn flush((mut flusher, jobs): (Flusher, Receiver<flusher::Job>)) -> storage::Result<()> {
    loop {
        let job = match flusher.is_copying() {
            true => jobs.try_recv(),
            false => jobs.recv().map_err(TryRecvError::from),
        };
        match job {
            Err(TryRecvError::Disconnected) => return Ok(()),
            job => flusher.step(job.ok())?,
        }
    }
}

impl Threads {
    fn spawn<E: Display>(
        &mut self,
        name: &str,
        run: impl FnOnce() -> Result<(), E> + Send + 'static,
    ) -> io::Result<()> {
        let halt = self.halt.clone();
        let thread = thread::Builder::new().name(name.into());
        let panicked = format!("the {name} thread panicked");
        self.threads.push(thread.spawn(move || match catch_unwind(AssertUnwindSafe(run)) {
            Ok(outcome) => outcome.unwrap_or_else(|error| halt.fail(error)),
            // The binary aborts before this, but a program that embeds a member may not.
            Err(_) => halt.fail(panicked),
        })?);
        Ok(())
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.stop.cancel();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}
