//! A machine: its disk, and the process that runs a member on it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use chainfire_proto::internal::{Identity, MixedState, Position};
use crossbeam_channel::Receiver;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tracing::info;

use super::backend::state_files;
use super::executor::{self, Process};
use super::network::Endpoint;
use super::world::{count, world};
use super::{clock, migration, random};
use crate::etcd::mixed::finalize;
use crate::halt::{Cause, Halt};
use crate::node::recover::Inspected;
use crate::raft::log_reader::LogReader;
use crate::raft::log_writer::LogWriter;
use crate::raft::{Event, log_reader, log_writer};
use crate::server::applier::Applier;
use crate::server::flusher::{Flusher, Report};
use crate::server::{Components, Deps, Recovered, Server, applier, flusher};
use crate::services::Services;
use crate::storage::backend::Memory;
use crate::storage::disk::memory::{FaultInjector, MemoryDisk};
use crate::storage::wal::{Log, Replay, Wal};
use crate::storage::{self, Footprint, StateFiles};
use crate::store;
use crate::store::{Members, first_batch};

pub struct Host {
    pub id: u64,
    /// Fails the log's disk and the backend's alike.
    pub injector: FaultInjector,
    /// The extra time that each write, or each batch of the applier, takes.
    pub log_delay: Cell<Duration>,
    pub backend_delay: Cell<Duration>,
    pub apply_delay: Cell<Duration>,
    /// What its wall clock showed when the run began.
    pub clock_offset: Cell<Duration>,
    /// Why its process last stopped by itself.
    pub stop_cause: RefCell<Option<Cause>>,
    /// The greatest index that its log has held durably.
    pub logged: Cell<u64>,
    /// Whether it has been [rolled back](migration), and so stands in for an etcd member.
    pub is_etcd: Cell<bool>,
    log_disk: MemoryDisk,
    folder: RefCell<Memory>,
    state: RefCell<State>,
    /// The index of the latest state that a client could have seen here.
    shown: Cell<u64>,
}

enum State {
    Running(Rc<Running>),
    /// The machine is up, and refuses connections.
    Killed,
    /// The machine is down, and connections to it get no response.
    Off,
}

pub struct Running {
    pub process: Process,
    pub server: Arc<Server>,
    pub services: Services,
    pub events: mpsc::Sender<Event>,
    pub files: StateFiles,
    pub snapshot_slot: Arc<Semaphore>,
    pub halt: Halt,
    pub since: Instant,
    is_serving: Cell<bool>,
    /// The log writer has been told that the entries through this index may go.
    released: Cell<u64>,
}

impl Host {
    /// Makes a host with a new member's data.
    pub fn new(id: u64, members: &Members, start: Position, mixed: Option<MixedState>) -> Rc<Self> {
        let injector = FaultInjector::default();
        let (log_disk, folder) = (MemoryDisk::with_faults(&injector), Memory::default());
        Wal::create(&log_disk, identity(id), Log::at(start), random::number()).unwrap();
        let mut first = state_files(&folder, &injector).scratch("first").unwrap();
        first.engine().commit(&first_batch(members, start)).unwrap();
        if let Some(state) = mixed {
            store::mixed::mark_as_mixed(first.engine(), state).unwrap();
        }
        first.into_live().unwrap();
        Rc::new(Self {
            id,
            injector,
            log_delay: Cell::default(),
            backend_delay: Cell::default(),
            apply_delay: Cell::default(),
            clock_offset: Cell::new(Duration::from_secs(1_000_000)),
            stop_cause: RefCell::default(),
            logged: Cell::default(),
            is_etcd: Cell::new(false),
            log_disk,
            folder: RefCell::new(folder),
            state: RefCell::new(State::Off),
            shown: Cell::new(0),
        })
    }

    pub fn running(&self) -> Option<Rc<Running>> {
        match &*self.state.borrow() {
            State::Running(running) => Some(running.clone()),
            State::Killed | State::Off => None,
        }
    }

    pub fn is_serving(&self) -> bool {
        self.running().is_some_and(|running| running.is_serving.get())
    }

    pub fn refuses_connections(&self) -> bool {
        matches!(*self.state.borrow(), State::Killed)
    }

    pub fn has_left(&self) -> bool {
        *self.stop_cause.borrow() == Some(Cause::Removed)
    }

    /// Does the work in the member's process. The receiver fails if that ends first.
    pub fn call<T: 'static>(
        &self,
        work: impl AsyncFnOnce(&Running) -> T + 'static,
    ) -> oneshot::Receiver<T> {
        let (responder, outcome) = oneshot::channel();
        if let Some(running) = self.running() {
            running
                .process
                .clone()
                .spawn(async move { drop(responder.send(work(&running).await)) });
        }
        outcome
    }

    /// Ends the process. What it wrote without a sync stays in the page cache.
    pub fn kill(&self) {
        if let Some(running) = self.running() {
            info!(member = self.id, "killed");
            self.state.replace(State::Killed);
            // A dead process tidies nothing up, so what its tasks drop must not touch these files.
            self.folder.replace_with(|folder| folder.duplicate());
            running.process.kill();
        }
        self.injector.reset();
    }

    pub fn cut_power(&self) {
        self.kill();
        info!(member = self.id, "lost power");
        self.state.replace(State::Off);
        if self.log_disk.crash(&mut random::Generator) {
            count("torn writes");
        }
    }

    pub fn start_after(self: &Rc<Self>, delay: Duration) {
        let host = self.clone();
        executor::spawn(async move {
            clock::sleep(delay).await;
            host.start();
        });
    }

    /// Does nothing if the member runs already, or has left.
    pub fn start(self: &Rc<Self>) {
        if self.running().is_some() || self.has_left() {
            return;
        }
        match self.recover() {
            Ok(recovered) => self.launch(recovered),
            Err(error) => {
                assert!(self.injector.has_failed(), "recovery: member {}: {error}", self.id);
                count("failed recoveries");
                self.restart_after_disk_failure();
            }
        }
    }

    /// Reads the data of a member that is not running.
    pub fn inspect(&self) -> storage::Result<Inspected> {
        let (world, identity) = (world(), identity(self.id));
        let files = state_files(&self.folder.borrow(), &self.injector);
        Inspected::read(files, world.config.value_cache_bytes, |applied| {
            let spare = world.config.snapshot_catchup_entries;
            Replay::read(Box::new(self.log_disk.clone()), identity, applied, spare)
        })
    }

    fn recover(&self) -> storage::Result<Recovered> {
        let inspected = self.inspect()?;
        if inspected.snapshot.is_some() {
            count("installs finished by recovery");
        }
        inspected.resume(identity(self.id), world().log, Footprint::default())
    }

    fn launch(self: &Rc<Self>, recovered: Recovered) {
        let (world, halt, files) = (world(), Halt::default(), recovered.files.clone());
        info!(member = self.id, applied = ?recovered.machine.view().applied, last = ?recovered.log.last(), "started");
        world.oracle.borrow_mut().check_loaded(self.id, recovered.machine.view());
        self.logged.update(|index| index.max(recovered.log.last().index));
        let (to_driver, events) = mpsc::channel(64);
        let endpoint = Arc::new(Endpoint(self.id));
        let deps = Deps {
            config: world.config.clone(),
            audit_log: None,
            store: Arc::new(store::Store::new(recovered.machine.view().clone())),
            limits: world.limits,
            raft_peers: endpoint.clone(),
            peer_client: endpoint,
            metrics: world.metrics.clone(),
            halt: halt.clone(),
            seed: random::number(),
        };
        let Components { server, mut driver, log_writer, log_reader, applier, flusher, .. } =
            Components::new(recovered, &deps, events).unwrap();
        let running = Rc::new(Running {
            process: Process::of_member(self.id),
            services: Services::new(server.clone(), halt.clone()),
            server,
            events: to_driver,
            files,
            snapshot_slot: Arc::new(Semaphore::new(1)),
            halt,
            since: clock::now(),
            is_serving: Cell::new(false),
            released: Cell::new(0),
        });
        self.state.replace(State::Running(running.clone()));
        self.thread(async move |_, _| driver.run().await);
        self.thread(async |host, running| host.write_log(running, log_writer).await);
        self.thread(async |host, running| host.read_log(running, log_reader).await);
        self.thread(async |host, running| host.apply(running, applier).await);
        self.thread(async |host, running| host.flush(running, flusher).await);
        self.thread(async |host, running| host.serve(running).await);
        if running.server.store.is_mixed() && !self.is_etcd.get() {
            self.call(async |running| finalize::run(&running.server, || false).await);
        }
        let host = self.clone();
        self.call(async move |running| host.await_halt(running).await);
    }

    fn thread<E: std::fmt::Display>(
        self: &Rc<Self>,
        work: impl AsyncFnOnce(&Self, &Running) -> Result<(), E> + 'static,
    ) {
        let host = self.clone();
        self.call(async move |running| {
            work(&host, running).await.unwrap_or_else(|error| running.halt.fail(error));
        });
    }

    async fn write_log(
        &self,
        running: &Running,
        (mut writer, jobs): (LogWriter, Receiver<log_writer::Job>),
    ) -> storage::Result<()> {
        loop {
            let queue = jobs.clone();
            running.process.until(move || !queue.is_empty()).await;
            let group = Vec::from_iter(jobs.try_iter());
            sleep_with_delay(random::millis(0..4), &self.log_delay).await;
            let indexes = group.iter().filter_map(|job| match job {
                log_writer::Job::Append { record, .. } => record
                    .entries
                    .last()
                    .map(|last| last.index)
                    .or(record.restart.map(|at| at.index)),
                log_writer::Job::Purge(index) => {
                    running.released.set(index.0);
                    None
                }
            });
            for job in &group {
                if let log_writer::Job::Append { record, .. } = job {
                    migration::disturb_steps(self.id, &record.entries);
                }
            }
            let (highest, mut durable) = (indexes.fold(self.logged.get(), u64::max), None);
            let outcome = writer.write_batch(group.into_iter(), |number| durable = Some(number));
            if let Some(number) = durable {
                self.logged.set(highest);
                let _ = running.events.send(Event::Persisted { ready_number: number }).await;
            }
            outcome?;
        }
    }

    async fn read_log(
        &self,
        running: &Running,
        (mut reader, jobs): (LogReader, Receiver<log_reader::Job>),
    ) -> storage::Result<()> {
        loop {
            let queue = jobs.clone();
            running.process.until(move || !queue.is_empty()).await;
            sleep_with_delay(random::millis(0..10), &self.log_delay).await;
            let job = jobs.try_recv().unwrap();
            let entries = reader.read(job);
            match &entries {
                Ok(entries) => {
                    count("reads of the log for a follower");
                    let world = world();
                    entries.iter().for_each(|it| world.oracle.borrow_mut().committed(self.id, it));
                }
                Err(error) => assert!(job.first <= running.released.get(), "catch-up: {error}"),
            }
            let _ = running.events.send(Event::LogRead { job, entries }).await;
        }
    }

    async fn apply(
        &self,
        running: &Running,
        (mut applier, jobs, reports): (Applier, Receiver<applier::Job>, Receiver<Report>),
    ) -> store::Result<()> {
        let (world, store) = (world(), &running.server.store);
        loop {
            let (takes_jobs, queue, reported) =
                (applier.takes_jobs(), jobs.clone(), reports.clone());
            let has_input = move || !reported.is_empty() || takes_jobs && !queue.is_empty();
            let input = running.process.until(has_input);
            match applier.timeout() {
                Some(timeout) => clock::timeout(timeout, input).await.unwrap_or(()),
                None => input.await,
            }
            sleep_with_delay(Duration::ZERO, &self.apply_delay).await;
            if let Ok(report) = reports.try_recv() {
                let is_install = matches!(report, Report::Installed);
                applier.handle_report(report);
                if is_install {
                    count("snapshots installed");
                    world.oracle.borrow_mut().check_loaded(self.id, &store.view());
                }
            }
            applier.apply_batch(jobs.try_iter().inspect(|job| {
                match job {
                    applier::Job::Apply { entries, .. } => {
                        let mut oracle = world.oracle.borrow_mut();
                        entries.iter().for_each(|(entry, _)| oracle.committed(self.id, entry));
                    }
                    // A random fault would hardly ever come between the steps of an install.
                    applier::Job::Install(_)
                        if !world.faults_ended.get() && random::percent(10) =>
                    {
                        self.injector.fail_after(random::within(0..4));
                    }
                    _ => {}
                }
            }))?;
            if !applier.takes_jobs() && !jobs.is_empty() {
                count("waits of the applier");
            }
            world.oracle.borrow_mut().check_published(self.id, &store.view());
            if running.is_serving.get() {
                self.shown.set(store.view().applied.index);
            }
        }
    }

    async fn flush(
        &self,
        running: &Running,
        (mut flusher, jobs): (Flusher, Receiver<flusher::Job>),
    ) -> storage::Result<()> {
        loop {
            let (is_copying, queue) = (flusher.is_copying(), jobs.clone());
            running.process.until(move || is_copying || !queue.is_empty()).await;
            sleep_with_delay(random::millis(0..30), &self.backend_delay).await;
            let job = jobs.try_recv().ok();
            if flusher.is_copying() && matches!(job, Some(flusher::Job::Install(_))) {
                count("snapshots installed during a defragment");
            }
            flusher.step(job)?;
        }
    }

    async fn serve(&self, running: &Running) -> Result<(), String> {
        running
            .server
            .membership
            .publish()
            .await
            .map_err(|error| format!("cannot join: {error:?}"))?;
        let (before, now) = (self.shown.get(), running.server.store.view().applied.index);
        assert!(now >= before, "monotonic reads: member {} went back to {now}", self.id);
        running.is_serving.set(true);
        let tso = running.services.tso.run(|| self.clock_offset.get() + clock::elapsed());
        tokio::join!(biased; running.server.lessor.run(), tso);
        Ok(())
    }

    async fn await_halt(self: Rc<Self>, running: &Running) {
        running.halt.stopped().await;
        // The other threads go on while the member shuts down.
        clock::sleep(random::millis(0..50)).await;
        let cause = running.halt.cause();
        info!(?cause, "halted");
        self.stop_cause.replace(cause.clone());
        match cause {
            Some(Cause::Failed(_)) if self.injector.has_failed() => {
                count("failed writes");
                self.restart_after_disk_failure();
            }
            Some(Cause::Failed(cause)) => {
                assert!(self.was_wiped(), "no needless stop: member {}: {cause}", self.id);
                self.kill();
            }
            _ => {
                let was_removed = world().oracle.borrow().members().was_removed(self.id);
                assert!(was_removed, "no needless stop: member {} left of itself", self.id);
                self.kill();
            }
        }
    }

    /// A write that fails is also how a power cut in the middle of one looks.
    fn restart_after_disk_failure(self: &Rc<Self>) {
        if random::percent(60) {
            self.cut_power()
        } else {
            self.kill()
        }
        self.start_after(random::millis(1..1500));
    }

    fn was_wiped(&self) -> bool {
        world().oracle.borrow().wiped == Some(self.id)
    }
}

fn identity(member_id: u64) -> Identity {
    Identity { member_id, cluster_id: 1 }
}

/// A delay that is lifted ends within a second, however long it was to be.
pub async fn sleep_with_delay(usual: Duration, delay: &Cell<Duration>) {
    let mut waited = Duration::ZERO;
    clock::sleep(usual).await;
    while let left = delay.get().saturating_sub(waited).min(Duration::from_secs(1))
        && !left.is_zero()
    {
        clock::sleep(left).await;
        waited += left;
    }
}
