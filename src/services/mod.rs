//! Typed services whose state is ordinary keys under the reserved prefix.
//!
//! Any member reads from its own view. A call that may write travels along a [lane](forwarder) to the
//! leader, with whatever else has queued. There a [sequencer](sequencer) runs such calls one after
//! another and commits them as one transaction, so they never compete with each other.
//!
//! Nothing rests on there being only one leader: each transaction is void if another has come
//! between its view and its entry.

mod error;
mod forwarder;
pub mod fs;
mod keyspace;
pub mod regions;
mod sequencer;
pub mod tenants;
pub mod tso;

use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::v1::Reason;
use tonic::Status;

pub use self::error::{Error, Result, reject};
use self::forwarder::{Forwarder, Topic};
pub use self::keyspace::Keyspace;
use self::tso::{Counter, Sequence};
use crate::halt::Halt;
use crate::server::Server;
use crate::{clock, version};

/// A response without its header, and the revision to put in that.
pub type Outcome<T> = std::result::Result<(i64, T), Status>;

/// One member's end of the services.
pub struct Services {
    server: Arc<Server>,
    halt: Halt,
    timestamps: Forwarder,
    ids: Forwarder,
    regions: Forwarder,
    fs: Forwarder,
}

impl Services {
    pub fn new(server: Arc<Server>, halt: Halt) -> Self {
        Self {
            server,
            halt,
            timestamps: Forwarder::new(Topic::Timestamps),
            ids: Forwarder::new(Topic::Ids),
            regions: Forwarder::new(Topic::Regions),
            fs: Forwarder::new(Topic::Fs),
        }
    }

    /// Calls are answered only while this runs.
    pub async fn run(self: Arc<Self>) {
        tokio::join!(
            biased;
            self.run_tso(clock::since_1970),
            self.regions.carry(&self.server),
            self.fs.carry(&self.server),
            self.sequence(Topic::Regions, regions::Placement::default()),
            self.sequence(Topic::Fs, fs::FsMeta),
        );
    }

    /// The part that needs no thread pool, and so can be simulated.
    pub async fn run_tso(&self, since_1970: impl Fn() -> Duration) {
        tokio::join!(
            biased;
            self.timestamps.carry(&self.server),
            self.ids.carry(&self.server),
            Counter::new(Sequence::Timestamps).serve(self, &since_1970),
            Counter::new(Sequence::Ids).serve(self, &since_1970),
        );
    }

    /// No command of the namespaces is proposed while some member would stop at it.
    pub fn check_releases(&self) -> std::result::Result<(), Status> {
        match self.server.store.view().members.all_know(version::SERVICES_PROTOCOL) {
            true => Ok(()),
            false => Err(reject(Reason::Upgrading, "some member runs an older release")),
        }
    }
}

/// Names of mounts and of tenants are parts of keys, of roles and of command lines.
fn check_name(what: &str, name: &str) -> std::result::Result<(), Status> {
    let is_sound = name.len() <= 63
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    let rule = "is 1 to 63 letters, digits, '.', '_' and '-', and begins with a letter or a digit";
    is_sound.then_some(()).ok_or_else(|| reject(Reason::Invalid, format!("{what}'s name {rule}")))
}

/// A page holds what was asked for, up to `most`, which is also the default.
fn page_size(asked: u32, most: usize) -> usize {
    if asked == 0 { most } else { most.min(asked as usize) }
}
