//! Progress bars for long jobs. Only the command line turns them on, and only a terminal shows
//! them.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

static IS_SHOWN: AtomicBool = AtomicBool::new(false);

/// Turns progress bars on or off. A server turns them off once it has started, so that its backups
/// do not draw over its log.
pub fn show(is_shown: bool) {
    IS_SHOWN.store(is_shown, Relaxed);
}

/// Starts a bar for a step that processes `total` bytes. The bar is cleared when it is dropped.
pub fn bytes(step: &'static str, total: u64) -> ProgressBar {
    start(step, "{msg:24} {wide_bar} {bytes}/{total_bytes}, {eta} left", total)
}

/// Starts a spinner for a step whose length is unknown.
pub fn spinner(step: &'static str) -> ProgressBar {
    start(step, "{msg:24} {spinner} {elapsed}", 0)
}

fn start(step: &'static str, template: &str, total: u64) -> ProgressBar {
    if !IS_SHOWN.load(Relaxed) {
        return ProgressBar::hidden();
    }
    let style = ProgressStyle::with_template(template).expect("the templates are fixed");
    let bar = ProgressBar::new(total).with_style(style).with_message(step);
    if !bar.is_hidden() {
        bar.tick();
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar.with_finish(ProgressFinish::AndClear)
}
