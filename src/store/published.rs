//! The store as the rest of the member sees it: the latest view, and a way to wait for a later one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::watch;

use super::view::View;
use crate::ids::LogIndex;

/// Holds the latest published [`View`]. The applier is the only publisher, and any thread may read.
///
/// Views are published in order of their applied index, each before any response that depends on it.
pub struct Store {
    views: watch::Sender<Arc<View>>,
    is_mixed: AtomicBool,
}

impl Store {
    pub fn new(view: View) -> Self {
        Self { is_mixed: view.mixed.is_some().into(), views: watch::Sender::new(Arc::new(view)) }
    }

    /// Returns the latest view. It may lack writes that other members have acknowledged.
    pub fn view(&self) -> Arc<View> {
        self.views.borrow().clone()
    }

    /// Whether the cluster may have etcd members. This is cheaper than asking a view.
    pub fn is_mixed(&self) -> bool {
        self.is_mixed.load(Ordering::Acquire)
    }

    /// Returns the latest view, once that satisfies `condition`.
    pub async fn view_when(&self, condition: impl Fn(&View) -> bool) -> Arc<View> {
        let mut views = self.views.subscribe();
        let view = views.wait_for(|view| condition(view)).await;
        view.expect("`self` keeps the channel open").clone()
    }

    /// Returns the latest view, once the entry at `index` has been applied.
    pub fn view_when_applied(&self, index: LogIndex) -> impl Future<Output = Arc<View>> {
        self.view_when(move |view| index <= view.applied.index)
    }

    /// Makes `view` the latest, and returns the one that it replaces.
    pub fn publish(&self, view: View) -> Arc<View> {
        self.is_mixed.store(view.mixed.is_some(), Ordering::Release);
        self.views.send_replace(Arc::new(view))
    }
}
