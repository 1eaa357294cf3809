//! Helpers for engines whose databases close in the background.

use std::fs::{File, TryLockError};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub const LOCK_TIMEOUT: Duration = Duration::from_secs(10);

/// Locks an engine's file, waiting if necessary. A member that this process ran earlier may still
/// be closing it.
pub fn lock_when_free(file: &File) -> io::Result<()> {
    let deadline = Instant::now() + LOCK_TIMEOUT;
    loop {
        match file.try_lock() {
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(10));
            }
            outcome => return Ok(outcome?),
        }
    }
}

/// Drops a database on a background thread once nothing else uses it. Freeing a large store is
/// slow, and its last reader should not have to do that.
pub fn close_when_unused(database: Arc<impl Send + Sync + 'static>) {
    std::thread::spawn(move || {
        while Arc::strong_count(&database) > 1 {
            std::thread::sleep(Duration::from_millis(100));
        }
    });
}
