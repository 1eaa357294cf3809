//! Threads for work that may block or compute for long, shared fairly among connections.
//!
//! A connection may have only a few jobs running or ready to run, and its other jobs wait in a
//! queue of its own. One client's backlog therefore delays only that client. A job whose requester
//! has gone is never started. `--max-open-calls` bounds the queues, because a request waits for one
//! job at a time.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::task;

use crate::server::Error;

type Job = Box<dyn FnOnce() + Send>;

/// All the requests of a connection run on one task, so the task identifies the connection.
type ConnectionId = Option<task::Id>;

/// A job is admitted once it is ready or running. At most `max_per_connection` jobs of a connection
/// are admitted at a time, and admitted jobs start in the order of their admission.
pub struct FairPool {
    max_threads: usize,
    max_per_connection: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    threads: usize,
    /// The admitted jobs that no thread has taken yet.
    ready: VecDeque<(ConnectionId, Job)>,
    /// The connections that have a job admitted.
    connections: HashMap<ConnectionId, Queue>,
}

#[derive(Default)]
struct Queue {
    /// How many of the connection's jobs are ready or running.
    admitted: usize,
    waiting: VecDeque<Job>,
}

impl FairPool {
    /// The pool borrows its threads from the runtime's blocking pool, and only while it has work.
    pub fn new(max_threads: usize, max_per_connection: usize) -> Arc<Self> {
        Arc::new(Self { max_threads, max_per_connection, state: Mutex::default() })
    }

    /// Runs `work` on one of the pool's threads.
    ///
    /// Once submitted, the job runs even if this future is not polled again. A stream whose client
    /// has stopped reading is not polled, and it therefore delays no other stream.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (sender, result) = oneshot::channel();
        self.submit(Box::new(move || {
            if !sender.is_closed() {
                let _ = sender.send(work());
            }
        }));
        result.await.map_err(|_| Error::Stopped)
    }

    fn submit(self: &Arc<Self>, job: Job) {
        let (connection, mut state) = (task::try_id(), self.state.lock());
        let queue = state.connections.entry(connection).or_default();
        if queue.admitted == self.max_per_connection {
            return queue.waiting.push_back(job);
        }
        queue.admitted += 1;
        state.ready.push_back((connection, job));
        if state.threads < self.max_threads {
            state.threads += 1;
            drop(state);
            let pool = self.clone();
            task::spawn_blocking(move || pool.work());
        }
    }

    fn work(&self) {
        let mut state = self.state.lock();
        while let Some((connection, job)) = state.ready.pop_front() {
            drop(state);
            // A panic fails only the request that submitted the job, and the thread goes on.
            let _ = catch_unwind(AssertUnwindSafe(job));
            state = self.state.lock();
            state.finish(connection);
        }
        state.threads -= 1;
    }
}

impl State {
    /// Records that one of the connection's jobs has finished, and admits its next job behind those
    /// of the other connections.
    fn finish(&mut self, connection: ConnectionId) {
        let Entry::Occupied(mut queue) = self.connections.entry(connection) else { return };
        match queue.get_mut().waiting.pop_front() {
            Some(next) => self.ready.push_back((connection, next)),
            None if queue.get().admitted == 1 => drop(queue.remove()),
            None => queue.get_mut().admitted -= 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use futures_util::FutureExt;
    use futures_util::future::{BoxFuture, join_all};

    use super::*;

    /// Submits jobs from a task of their own, as one connection would.
    async fn submit_all(
        pool: &Arc<FairPool>,
        jobs: Vec<Job>,
    ) -> Vec<BoxFuture<'static, Result<(), Error>>> {
        let pool = pool.clone();
        let submit = move |job: Job| {
            let pool = pool.clone();
            let mut result = async move { pool.run(job).await }.boxed();
            assert!((&mut result).now_or_never().is_none());
            result
        };
        tokio::spawn(async move { jobs.into_iter().map(submit).collect() }).await.unwrap()
    }

    #[tokio::test]
    async fn connections_alternate_and_abandoned_jobs_never_run() {
        let (pool, order) = (FairPool::new(1, 1), Arc::new(Mutex::new(String::new())));
        let jobs = |names: &str| {
            let job = |name| {
                let order = order.clone();
                Box::new(move || order.lock().push(name)) as Job
            };
            names.chars().map(job).collect()
        };
        let (release, held) = mpsc::channel();
        let holder = submit_all(&pool, vec![Box::new(move || held.recv().unwrap())]).await;
        let heavy = submit_all(&pool, jobs("abcde")).await;
        drop(submit_all(&pool, jobs("-")).await);
        let light = submit_all(&pool, jobs("XY")).await;

        release.send(()).unwrap();
        let results = join_all([holder, heavy, light].into_iter().flatten()).await;
        assert!(results.iter().all(Result::is_ok));
        assert_eq!(*order.lock(), "aXbYcde");
    }

    #[tokio::test]
    async fn a_panic_fails_only_its_own_job() {
        let pool = FairPool::new(1, 1);
        assert!(matches!(pool.run(|| panic!("as intended")).await, Err::<(), _>(Error::Stopped)));
        assert_eq!(pool.run(|| 7).await.unwrap(), 7);
    }
}
