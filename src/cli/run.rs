//! Runs a node as a process, which handles signals and notifies systemd.

use std::error::Error;
use std::pin::pin;

use tokio::signal::unix::{SignalKind, signal};
use tracing::info;

use super::systemd;
use crate::config::Config;
use crate::embed::Cluster;
use crate::progress;

#[derive(Debug, thiserror::Error)]
#[error("a signal interrupted the start")]
pub struct Interrupted;

/// Runs the node until a signal arrives, it is removed from its cluster, or it fails.
#[tokio::main(flavor = "current_thread")]
pub async fn run(config: Config) -> Result<(), Box<dyn Error>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut signalled = pin!(async {
        let signal = tokio::select! {
            _ = terminate.recv() => "terminated",
            _ = interrupt.recv() => "interrupt",
        };
        info!(signal, "received signal; shutting down");
    });
    // Start-up shows progress, because it may have to adopt a large etcd directory.
    progress::show(true);
    let cluster = tokio::select! {
        biased;
        cluster = Cluster::from_config(config) => cluster?,
        // Every step of start-up is safe to interrupt.
        () = &mut signalled => return Err(Interrupted.into()),
    };
    progress::show(false);
    let serving = async {
        if cluster.ready().await.is_ok() {
            systemd::notify("READY=1");
        }
        cluster.stopped().await
    };
    tokio::select! {
        _ = serving => {}
        () = signalled => {}
    }
    systemd::notify("STOPPING=1");
    Ok(cluster.shutdown().await?)
}
