//! A count of the steps that reads take, so that tests can bound work without timing it.

use std::cell::Cell;

thread_local! {
    static STEPS: Cell<u64> = const { Cell::new(0) };
}

/// Counts a visit to one entry of a tree, or to one change.
pub fn count_step() {
    STEPS.set(STEPS.get() + 1);
}

/// Returns the result of `work`, and the number of steps that it took.
pub fn count_steps<T>(work: impl FnOnce() -> T) -> (T, u64) {
    let before = STEPS.get();
    (work(), STEPS.get() - before)
}
