//! Runs an HTTP/2 connection's streams on the connection's own task.
//!
//! As separate tasks, the streams would move between threads, contend for the connection's lock,
//! and wake the connection one at a time. Here one poll of the task reads every request that has
//! arrived, runs every stream that is ready, and sends all the responses in one write. In return,
//! no stream may block or compute for long.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::task::unconstrained;

use super::buffered_socket::BufferedSocket;
use crate::net::socket::Socket;

/// How many times the connection and its streams are each polled before the task yields.
const ROUNDS: usize = 3;

/// Runs a connection's streams. `opened` holds the new streams that have not been polled yet.
pub struct StreamExecutor<F> {
    opened: Mutex<Vec<F>>,
}

impl<F: Future<Output = ()>> StreamExecutor<F> {
    pub fn new() -> Self {
        Self { opened: Mutex::default() }
    }

    pub fn add(&self, stream: F) {
        self.opened.lock().push(stream);
    }

    /// Runs `connection` over `socket` together with its streams. When the connection ends, the
    /// remaining streams run to completion.
    pub async fn run<T>(
        &self,
        socket: BufferedSocket<impl Socket>,
        connection: impl Future<Output = T>,
    ) -> io::Result<T> {
        let mut running = FuturesUnordered::new();
        let outcome = self.run_concurrently(&mut running, socket, connection).await;
        // The streams may still read the data that arrived before the connection ended.
        running.extend(self.opened.lock().drain(..));
        running.collect::<()>().await;
        outcome
    }

    async fn run_concurrently<T>(
        &self,
        running: &mut FuturesUnordered<F>,
        socket: BufferedSocket<impl Socket>,
        connection: impl Future<Output = T>,
    ) -> io::Result<T> {
        let mut connection = pin!(connection);
        let (connection_flag, streams_flag) = (WakeFlag::new(), WakeFlag::new());
        poll_fn(|context| {
            connection_flag.stop_forwarding();
            streams_flag.stop_forwarding();
            for _ in 0..ROUNDS {
                if let Some(mut context) = connection_flag.take() {
                    if let Poll::Ready(outcome) = connection.as_mut().poll(&mut context) {
                        return Poll::Ready(Ok(outcome));
                    }
                    if let mut opened = self.opened.lock()
                        && !opened.is_empty()
                    {
                        running.extend(opened.drain(..));
                        streams_flag.waker.wake_by_ref();
                    }
                }
                if let Some(mut context) = streams_flag.take() {
                    while let Poll::Ready(Some(())) = running.poll_next_unpin(&mut context) {}
                }
            }
            // The send is exempt from Tokio's task budget. Busy streams could use that up, and
            // their responses would stay in the buffer.
            let send = pin!(unconstrained(poll_fn(|context| socket.poll_send(context))));
            // A socket has only one waker for writing, and the connection may be waiting to write
            // too. So the send uses the connection's waker.
            let _ = send.poll(&mut Context::from_waker(&connection_flag.waker))?;
            connection_flag.forward_to(context.waker());
            streams_flag.forward_to(context.waker());
            Poll::Pending
        })
        .await
    }
}

/// A waker for one part of the task, which records that this part needs to be polled.
///
/// While the task runs, a wake-up only sets the flag. If it woke the task as well, Tokio would
/// schedule the task again and wake a second worker thread for nothing. So each poll of the task
/// begins with [`stop_forwarding`](Self::stop_forwarding) and ends with
/// [`forward_to`](Self::forward_to).
struct WakeFlag {
    state: Arc<WakeState>,
    waker: Waker,
}

struct WakeState {
    is_set: AtomicBool,
    task: AtomicWaker,
}

impl WakeFlag {
    fn new() -> Self {
        let state = Arc::new(WakeState { is_set: true.into(), task: AtomicWaker::new() });
        Self { waker: state.clone().into(), state }
    }

    /// Stops passing wake-ups on to the task.
    fn stop_forwarding(&self) {
        self.state.task.take();
    }

    /// Clears the flag. If it was set, this returns the context with which to poll.
    fn take(&self) -> Option<Context<'_>> {
        self.state.is_set.swap(false, SeqCst).then(|| Context::from_waker(&self.waker))
    }

    /// Passes wake-ups on to `task`, and wakes it at once if the flag is already set.
    fn forward_to(&self, task: &Waker) {
        self.state.task.register(task);
        if self.state.is_set.load(SeqCst) {
            self.state.task.wake();
        }
    }
}

impl Wake for WakeState {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.is_set.store(true, SeqCst);
        self.task.wake();
    }
}
