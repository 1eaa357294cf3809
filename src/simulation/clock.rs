//! Time that stands still while any task can run, and then jumps to the next timer.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

thread_local! {
    static NANOS: Cell<u64> = const { Cell::new(0) };
    static TIMERS_MADE: Cell<u64> = const { Cell::new(0) };
    /// By deadline, and then by age.
    static TIMERS: RefCell<BTreeMap<u128, Waker>> = RefCell::default();
}

pub fn now() -> Instant {
    *EPOCH + elapsed()
}

/// Every run begins a second after 1970, since a time of 0 means that none was recorded.
pub fn unix_millis() -> u64 {
    1000 + elapsed().as_millis() as u64
}

/// Since the run began.
pub fn elapsed() -> Duration {
    Duration::from_nanos(NANOS.get())
}

pub fn sleep(duration: Duration) -> Sleep {
    Sleep { deadline: NANOS.get() + duration.as_nanos() as u64, timer: None }
}

pub async fn timeout<T>(limit: Duration, work: impl Future<Output = T>) -> Result<T, ()> {
    tokio::select! {
        biased;
        outcome = work => Ok(outcome),
        () = sleep(limit) => Err(()),
    }
}

pub(super) fn reset() {
    NANOS.set(0);
    TIMERS.take();
}

/// Moves on to the next timer, and fires it.
pub(super) fn advance() {
    let (timer, waker) = TIMERS.with_borrow_mut(BTreeMap::pop_first).expect("all tasks are stuck");
    NANOS.set((timer >> 64) as u64);
    waker.wake();
}

/// Must stay with the task that first polls it.
pub struct Sleep {
    deadline: u64,
    timer: Option<u128>,
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<()> {
        if NANOS.get() >= self.deadline {
            return Poll::Ready(());
        }
        if self.timer.is_none() {
            let age = TIMERS_MADE.replace(TIMERS_MADE.get() + 1);
            let timer = u128::from(self.deadline) << 64 | u128::from(age);
            TIMERS.with_borrow_mut(|timers| timers.insert(timer, context.waker().clone()));
            self.timer = Some(timer);
        }
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        if let Some(timer) = self.timer {
            TIMERS.with_borrow_mut(|timers| timers.remove(&timer));
        }
    }
}
