//! What a node gives to the program that started it.

use chainfire_client::Client;
use tokio::sync::watch;

use super::cluster_view::ClusterView;

/// The handles to a node that has started. Neither of them keeps the node alive.
#[derive(Clone)]
pub struct Running {
    pub client: Client,
    /// The node's view of its cluster. The channel closes when the node has stopped.
    pub cluster_view: watch::Receiver<ClusterView>,
}
