//! A signal with which any thread can stop the member.

use std::fmt::Display;

use tokio::sync::watch;

/// Why a member stops of its own accord.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The cluster has removed it.
    Removed,
    /// It met a local error, such as a disk failure. If it went on, it could diverge from the other
    /// members.
    Failed(String),
}

/// Shared by everything that may have to stop the member. The first cause is the one reported.
#[derive(Clone, Default)]
pub struct Halt(watch::Sender<Option<Cause>>);

impl Halt {
    pub fn fail(&self, error: impl Display) {
        self.stop(Cause::Failed(error.to_string()));
    }

    pub fn stop(&self, cause: Cause) {
        self.0.send_modify(|first| {
            first.get_or_insert(cause);
        });
    }

    pub fn cause(&self) -> Option<Cause> {
        self.0.borrow().clone()
    }

    pub async fn stopped(&self) {
        // `self` keeps the channel open, so this returns only with a cause.
        let _ = self.0.subscribe().wait_for(Option::is_some).await;
    }
}
