//! Runs reads of a view without blocking the threads that serve clients.

use std::sync::Arc;

use tonic::Status;

use super::pool::FairPool;
use crate::halt::Halt;
use crate::server;
use crate::services::{self, Keyspace};
use crate::store::{self, ReadMode, View};

/// Decides on which thread a read runs, and stops the member if its data cannot be read. It checks
/// no permissions: the caller gets its view from the `Authorizer`.
pub struct Reader {
    pool: Arc<FairPool>,
    halt: Halt,
}

impl Reader {
    pub fn new(pool: Arc<FairPool>, halt: Halt) -> Self {
        Self { pool, halt }
    }

    /// Tries the read on this task, and repeats it in the pool if it would block.
    pub async fn read<T: Send + 'static>(
        &self,
        view: Arc<View>,
        read: impl Fn(&View, ReadMode) -> store::Result<T> + Send + 'static,
    ) -> Result<T, Status> {
        match read(&view, ReadMode::NonBlocking) {
            Err(store::Error::WouldBlock) => {
                self.blocking(move || read(&view, ReadMode::Blocking)).await
            }
            result => result.map_err(|error| self.handle_error(error)),
        }
    }

    /// Like [`Self::read`], for the reserved keys in which Chainfire's services keep their records.
    pub async fn read_records<T: Send + 'static>(
        &self,
        view: Arc<View>,
        read: impl Fn(&Keyspace) -> services::Result<T> + Send + 'static,
    ) -> Result<T, Status> {
        self.read(view, move |view, mode| {
            services::Error::separate(read(&Keyspace::new(view, mode)))
        })
        .await?
    }

    /// Runs the read in the pool.
    pub async fn blocking<T: Send + 'static>(
        &self,
        read: impl FnOnce() -> store::Result<T> + Send + 'static,
    ) -> Result<T, Status> {
        self.pool.run(read).await?.map_err(|error| self.handle_error(error))
    }

    /// Returns the status for a failed read. Any error but a refusal also stops the member, and
    /// sends the client to another one.
    pub fn handle_error(&self, error: store::Error) -> Status {
        if let store::Error::Refused(refusal) = error {
            return refusal.into();
        }
        self.halt.fail(error);
        server::Error::Stopped.into()
    }
}
