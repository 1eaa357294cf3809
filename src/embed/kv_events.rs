//! Delivers changes to keys to a program's handler, through an ordinary watch.

use chainfire_client::{Error, Event, EventKind, KeyValue, Keys};
use futures_util::StreamExt;
use tokio::runtime::Runtime;
use tracing::error;

use super::panics::catch_panic;
use crate::node::Running;

/// The most changes that one call of `on_prefix_changed` covers.
const BATCH_EVENTS: usize = 1024;

/// A handler for changes to the keys under a prefix. It gets every change once and in order, from
/// the time when the node is ready.
///
/// The handler has its own thread, and may block it. It then falls behind, at no cost to the node,
/// and catches up from the store's history.
#[allow(unused_variables)]
pub trait KvEventHandler: Send + 'static {
    /// A key was created or updated. `key` is its new state.
    fn on_key_changed(&mut self, key: &KeyValue) {}

    /// A key was deleted.
    fn on_key_deleted(&mut self, key: &[u8], revision: i64) {}

    /// This is called after one or more calls of the two methods above, with the revision of the
    /// last. It suits a handler that reads the whole prefix again.
    fn on_prefix_changed(&mut self, prefix: &[u8], revision: i64) {}

    /// The handler fell so far behind that the changes before this revision were compacted before
    /// it got them. Delivery continues from this revision, beginning with a call of
    /// [`on_prefix_changed`](Self::on_prefix_changed).
    fn on_changes_missed(&mut self, revision: i64) {}
}

/// Calls `handler` for each change under `prefix`, until the node stops.
pub fn deliver(
    runtime: &Runtime,
    node: Running,
    prefix: &[u8],
    mut handler: Box<dyn KvEventHandler>,
) {
    let ready = runtime
        .block_on(node.cluster_view.clone().wait_for(|view| view.is_ready))
        .map(|view| view.first_revision);
    let Ok(mut from) = ready else { return };
    loop {
        match deliver_from(runtime, &node, prefix, from, &mut *handler) {
            Err(Error::Compacted { oldest: Some(oldest), .. }) => {
                from = oldest;
                catch_panic(|| handler.on_changes_missed(oldest));
                catch_panic(|| handler.on_prefix_changed(prefix, oldest));
            }
            // This error occurs only while a watch is being created, so no change has been
            // delivered and the loop can retry.
            Err(Error::Unavailable(_)) => {}
            Err(error) => return error!(%error, "a handler of keys cannot watch them"),
            Ok(()) => return,
        }
    }
}

fn deliver_from(
    runtime: &Runtime,
    node: &Running,
    prefix: &[u8],
    from: i64,
    handler: &mut dyn KvEventHandler,
) -> Result<(), Error> {
    let watching = node.client.watch_from(Keys::prefix(prefix), from);
    let Some(watch) = runtime.block_on(unless_stopped(node, watching)) else { return Ok(()) };
    let mut batches = watch?.ready_chunks(BATCH_EVENTS);
    while let Some(batch) = runtime.block_on(unless_stopped(node, batches.next())).flatten() {
        let mut revision = 0;
        for event in batch {
            let Event { kind, kv, .. } = event?;
            revision = kv.mod_revision;
            match kind {
                EventKind::Put => catch_panic(|| handler.on_key_changed(&kv)),
                EventKind::Delete => catch_panic(|| handler.on_key_deleted(&kv.key, revision)),
            }
        }
        catch_panic(|| handler.on_prefix_changed(prefix, revision));
    }
    Ok(())
}

async fn unless_stopped<T>(node: &Running, work: impl Future<Output = T>) -> Option<T> {
    let mut cluster_view = node.cluster_view.clone();
    tokio::select! {
        biased;
        _ = cluster_view.wait_for(|_| false) => None,
        outcome = work => Some(outcome),
    }
}
