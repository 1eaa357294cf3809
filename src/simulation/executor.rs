//! Runs tasks one at a time, in an order that only the seed decides.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use super::{clock, random};

/// Far more than any run needs, so that tasks which never let time pass fail, and do not hang.
const MAX_TASKS_RUN: u64 = 5_000_000;

thread_local! {
    /// The tasks, by id. A task is taken out while it runs.
    static TASKS: RefCell<Vec<Option<Task>>> = RefCell::default();
    static WOKEN: RefCell<Vec<usize>> = RefCell::default();
    static RUNNING: Cell<(usize, u64)> = const { Cell::new((0, 0)) };
}

struct Task {
    future: Pin<Box<dyn Future<Output = ()>>>,
    waker: Waker,
    process: Process,
}

/// Tasks that are paused and killed together.
#[derive(Clone, Default)]
pub struct Process(Rc<Shared>);

#[derive(Default)]
struct Shared {
    /// The member that it runs, or 0.
    member: u64,
    is_dead: Cell<bool>,
    /// While it is paused, the tasks that would have run.
    held: RefCell<Option<Vec<usize>>>,
    conditions: RefCell<Vec<(usize, Condition)>>,
}

type Condition = Box<dyn Fn() -> bool>;

/// Runs until `main` ends. Returns a hash of what ran when.
pub fn run(main: impl Future<Output = ()> + 'static) -> u64 {
    let _clean_up = CleanUp;
    // A channel that outlived the last run may have woken one of its tasks.
    WOKEN.take();
    let outside = Process::default();
    outside.spawn(main);
    let (mut ready, mut fingerprint) = (Vec::new(), 0);
    for _ in 0..MAX_TASKS_RUN {
        while WOKEN.with_borrow_mut(|woken| {
            // Some primitives wake several tasks in no fixed order.
            woken.sort_unstable();
            ready.append(woken);
            ready.is_empty()
        }) {
            clock::advance();
        }
        let id = ready.swap_remove(random::within(0..ready.len() as u64) as usize);
        fingerprint =
            random::scramble(fingerprint ^ clock::elapsed().as_nanos() as u64) ^ id as u64;
        if poll(id).is_ready() && id == 0 {
            return fingerprint;
        }
    }
    panic!("progress: the tasks spin");
}

/// Starts a task outside every member.
pub fn spawn(future: impl Future<Output = ()> + 'static) {
    Process::default().spawn(future);
}

/// The member whose task is running, or 0.
pub fn running_member() -> u64 {
    RUNNING.get().1
}

fn poll(id: usize) -> Poll<()> {
    let Some(mut task) = TASKS.with_borrow_mut(|tasks| tasks[id].take()) else {
        return Poll::Pending;
    };
    let process = &task.process.0;
    let is_paused = process.held.borrow_mut().as_mut().map(|held| held.push(id)).is_some();
    let mut outcome = Poll::Pending;
    if !is_paused {
        RUNNING.set((id, process.member));
        process.conditions.borrow_mut().retain(|(waiting, _)| *waiting != id);
        outcome = task.future.as_mut().poll(&mut Context::from_waker(&task.waker));
        for (waiting, _) in process.conditions.borrow_mut().extract_if(.., |(_, holds)| holds()) {
            wake(waiting);
        }
    }
    if outcome.is_pending() && !process.is_dead.get() {
        TASKS.with_borrow_mut(|tasks| tasks[id] = Some(task));
    }
    outcome
}

impl Process {
    pub fn of_member(member: u64) -> Self {
        Self(Rc::new(Shared { member, ..Shared::default() }))
    }

    pub fn spawn(&self, future: impl Future<Output = ()> + 'static) {
        if !self.0.is_dead.get() {
            TASKS.with_borrow_mut(|tasks| {
                let waker = Waker::from(Arc::new(TaskId(tasks.len())));
                waker.wake_by_ref();
                tasks.push(Some(Task { future: Box::pin(future), waker, process: self.clone() }));
            });
        }
    }

    /// Waits for a condition that wakes no task, such as a thread's queue. Only tasks of this process may wait
    /// for the condition, or make it true.
    pub async fn until(&self, condition: impl Fn() -> bool + Clone + 'static) {
        std::future::poll_fn(|_| {
            if condition() {
                return Poll::Ready(());
            }
            self.0.conditions.borrow_mut().push((RUNNING.get().0, Box::new(condition.clone())));
            Poll::Pending
        })
        .await
    }

    pub fn pause(&self) {
        self.0.held.borrow_mut().get_or_insert_default();
    }

    pub fn resume(&self) {
        self.0.held.take().into_iter().flatten().for_each(wake);
    }

    pub fn kill(&self) {
        self.0.is_dead.set(true);
        self.0.conditions.take();
        let is_mine = |task: &mut Task| Rc::ptr_eq(&task.process.0, &self.0);
        // The tasks are dropped only once the list is no longer borrowed.
        let _killed: Vec<_> = TASKS.with_borrow_mut(|tasks| {
            tasks.iter_mut().filter_map(|task| task.take_if(is_mine)).collect()
        });
    }
}

struct TaskId(usize);

impl Wake for TaskId {
    fn wake(self: Arc<Self>) {
        wake(self.0);
    }
}

fn wake(id: usize) {
    WOKEN.with_borrow_mut(|woken| woken.push(id));
}

/// Leaves the thread ready for another run, even after a panic.
struct CleanUp;

impl Drop for CleanUp {
    fn drop(&mut self) {
        TASKS.take();
        WOKEN.take();
        clock::reset();
    }
}
