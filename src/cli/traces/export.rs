//! The thread that sends spans to the collector, in batches.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{io, mem};

use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_client::TraceServiceClient;
use opentelemetry_proto::tonic::common::v1::InstrumentationScope;
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans, Span};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::transport::{Channel, Endpoint};
use tracing::warn;

use super::rpc_span::text;
use crate::config::TraceConfig;
use crate::net;

pub const QUEUE_SPANS: usize = 4096;
const BATCH_SPANS: usize = 512;
/// How long a batch that is not full waits for more spans.
const LINGER: Duration = Duration::from_millis(100);
pub const EXPORT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long sending the last spans may delay the exit.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

pub struct Queue {
    spans: mpsc::Sender<Span>,
    dropped: Arc<AtomicUsize>,
}

impl Queue {
    pub fn push(&self, span: Span) {
        if self.spans.try_send(span).is_err() {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }
}

/// The handle to the export thread. Dropping it sends the queued spans and ends the thread.
pub struct Exporter {
    stop: CancellationToken,
    thread: Option<JoinHandle<()>>,
}

impl Exporter {
    /// Starts the thread. The collector need not be up yet, because it is dialled whenever there is
    /// something to send.
    pub(super) fn start(config: &TraceConfig) -> io::Result<(Queue, Self)> {
        let endpoint = Endpoint::from_shared(config.collector.to_string()).map_err(|error| {
            io::Error::other(format!("cannot send traces to {}: {error}", config.collector))
        })?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (sender, spans) = mpsc::channel(QUEUE_SPANS);
        let queue = Queue { spans: sender, dropped: Arc::default() };
        let stop = CancellationToken::new();

        let (dropped, stopping, resource) = (queue.dropped.clone(), stop.clone(), resource(config));
        let thread = thread::Builder::new().name("traces".into()).spawn(move || {
            runtime.block_on(async {
                let client = TraceServiceClient::new(endpoint.connect_lazy());
                let sender = Sender { client, resource, dropped, warned: None };
                tokio::select! {
                    () = sender.run(spans, &stopping) => {}
                    () = async { stopping.cancelled().await; sleep(SHUTDOWN_TIMEOUT).await } => {}
                }
            });
            // The runtime does not wait for its tasks, because a name lookup may still be running.
            runtime.shutdown_background();
        })?;
        Ok((queue, Self { stop, thread: Some(thread) }))
    }
}

impl Drop for Exporter {
    fn drop(&mut self) {
        self.stop.cancel();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

fn resource(config: &TraceConfig) -> Resource {
    let mut attributes = vec![text("service.name", &config.service_name)];
    if !config.instance_id.is_empty() {
        attributes.push(text("service.instance.id", &config.instance_id));
    }
    Resource { attributes, ..Resource::default() }
}

struct Sender {
    client: TraceServiceClient<Channel>,
    resource: Resource,
    /// The number of spans that were dropped since the last warning.
    dropped: Arc<AtomicUsize>,
    warned: Option<Instant>,
}

impl Sender {
    async fn run(mut self, mut spans: mpsc::Receiver<Span>, stop: &CancellationToken) {
        let mut batch = Vec::new();
        loop {
            if spans.len() < BATCH_SPANS {
                stop.run_until_cancelled(sleep(LINGER)).await;
            }
            tokio::select! {
                biased;
                1.. = spans.recv_many(&mut batch, BATCH_SPANS) => {}
                () = stop.cancelled() => return,
            }
            let count = batch.len();
            match self.export(mem::take(&mut batch)).await {
                Ok(()) => self.report_losses(0, "the queue was full"),
                Err(cause) => self.report_losses(count, &cause),
            }
        }
    }

    async fn export(&mut self, spans: Vec<Span>) -> Result<(), String> {
        let scope = Some(InstrumentationScope {
            name: env!("CARGO_PKG_NAME").into(),
            version: env!("CARGO_PKG_VERSION").into(),
            ..InstrumentationScope::default()
        });
        let resource_spans = vec![ResourceSpans {
            resource: Some(self.resource.clone()),
            scope_spans: vec![ScopeSpans { scope, spans, ..ScopeSpans::default() }],
            ..ResourceSpans::default()
        }];
        let request = self.client.export(ExportTraceServiceRequest { resource_spans });
        match timeout(EXPORT_TIMEOUT, request).await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(status)) => Err(format!("{:?}: {}", status.code(), net::explain(&status))),
            Err(_) => Err("the collector did not respond".into()),
        }
    }

    fn report_losses(&mut self, more: usize, error: &str) {
        let spans = self.dropped.fetch_add(more, Ordering::Relaxed) + more;
        if spans > 0 && self.warned.is_none_or(|warned| warned.elapsed() >= WARNING_INTERVAL) {
            warn!(spans, error, "failed to export traces");
            self.dropped.fetch_sub(spans, Ordering::Relaxed);
            self.warned = Some(Instant::now());
        }
    }
}
