//! Telling a program of changes to keys. It is a watch like any client's.

use chainfire_client::{Error, Event, EventKind, KeyValue, Keys};
use futures_util::StreamExt;
use tokio::runtime::Runtime;
use tracing::error;

use super::handlers::call;
use crate::node::Running;

/// The most changes that one call about a prefix stands for.
const BATCH_EVENTS: usize = 1024;

/// Hears of every change under a prefix, once and in order, from when the node is ready.
///
/// It has a thread of its own, and may block it. It then falls behind, at no cost to the node, and
/// catches up from the store's history.
#[allow(unused_variables)]
pub trait KvEventHandler: Send + 'static {
    /// A key was set, and is now this.
    fn on_key_changed(&mut self, key: &KeyValue) {}

    /// A key was deleted.
    fn on_key_deleted(&mut self, key: &[u8], revision: i64) {}

    /// Follows one or more of the calls above, whose last had this revision. It suits a handler
    /// that reads the whole prefix again.
    fn on_prefix_changed(&mut self, prefix: &[u8], revision: i64) {}

    /// The handler was so far behind that changes before this revision were compacted away
    /// unheard. It goes on from there, and hears of the prefix as changed.
    fn on_changes_missed(&mut self, revision: i64) {}
}

pub fn deliver(
    waiter: &Runtime,
    node: Running,
    prefix: &[u8],
    mut handler: Box<dyn KvEventHandler>,
) {
    let ready = waiter
        .block_on(node.cluster_view.clone().wait_for(|it| it.is_ready))
        .map(|it| it.first_revision);
    let Ok(mut from) = ready else { return };
    loop {
        match tell(waiter, &node, prefix, from, &mut *handler) {
            Err(Error::Compacted { oldest: Some(oldest), .. }) => {
                from = oldest;
                call(|| handler.on_changes_missed(oldest));
                call(|| handler.on_prefix_changed(prefix, oldest));
            }
            // Only the start of a watch can end so.
            Err(Error::Unavailable(_)) => {}
            Err(error) => return error!(%error, "a handler of keys cannot watch them"),
            Ok(()) => return,
        }
    }
}

fn tell(
    waiter: &Runtime,
    node: &Running,
    prefix: &[u8],
    from: i64,
    handler: &mut dyn KvEventHandler,
) -> Result<(), Error> {
    let watching = node.client.watch_from(Keys::prefix(prefix), from);
    let Some(watch) = waiter.block_on(unless_stopped(node, watching)) else { return Ok(()) };
    let mut batches = watch?.ready_chunks(BATCH_EVENTS);
    while let Some(batch) = waiter.block_on(unless_stopped(node, batches.next())).flatten() {
        let mut revision = 0;
        for event in batch {
            let Event { kind, kv, .. } = event?;
            revision = kv.mod_revision;
            match kind {
                EventKind::Put => call(|| handler.on_key_changed(&kv)),
                EventKind::Delete => call(|| handler.on_key_deleted(&kv.key, revision)),
            }
        }
        call(|| handler.on_prefix_changed(prefix, revision));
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
