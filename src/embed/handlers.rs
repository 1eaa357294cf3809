//! Runs each of a program's event handlers on its own thread, where it cannot delay the node or
//! another handler.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use tokio::runtime::Runtime;
use tracing::error;

use super::{ClusterEventHandler, KvEventHandler, cluster_events, kv_events};
use crate::node::Running;

/// How long a shutdown waits for handlers that are still running.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Handlers {
    pub cluster: Vec<Box<dyn ClusterEventHandler>>,
    /// The handlers for keys, each with its prefix.
    pub kv: Vec<(Vec<u8>, Box<dyn KvEventHandler>)>,
}

/// The running handler threads. Nothing is ever sent on the channel, which closes when the last
/// thread has ended.
pub struct HandlerThreads(mpsc::Receiver<()>);

impl Handlers {
    /// Starts a thread for each handler. The threads run until the node has stopped.
    pub fn start(self, node: &Running) -> HandlerThreads {
        let (alive, ended) = mpsc::channel();
        for handler in self.cluster {
            let cluster_view = node.cluster_view.clone();
            spawn(alive.clone(), |runtime| cluster_events::deliver(runtime, cluster_view, handler));
        }
        for (prefix, handler) in self.kv {
            let node = node.clone();
            spawn(alive.clone(), move |runtime| {
                kv_events::deliver(runtime, node, &prefix, handler)
            });
        }
        HandlerThreads(ended)
    }
}

impl HandlerThreads {
    /// Waits for the threads to end, for at most [`SHUTDOWN_TIMEOUT`].
    pub fn finish(&self) {
        let _ = self.0.recv_timeout(SHUTDOWN_TIMEOUT);
    }
}

/// Spawns a handler's thread. Its runtime is used only to wait for events. The handler is called
/// outside that runtime, so it may block on another one.
fn spawn(alive: mpsc::Sender<()>, work: impl FnOnce(&Runtime) + Send + 'static) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
    let thread = runtime.and_then(|runtime| {
        thread::Builder::new().name("handler".into()).spawn(move || {
            work(&runtime);
            drop(alive);
        })
    });
    if let Err(error) = thread {
        error!(%error, "cannot start a handler of events");
    }
}
