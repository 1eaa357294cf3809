//! Exports the spans of gRPC requests to an OpenTelemetry collector.
//!
//! The API opens a `tracing` span for each request. [`Spans`] converts the sampled ones to OTLP as
//! they close, and queues them for the [`Exporter`]'s thread. No request ever waits for the
//! collector. When the queue is full, spans are dropped and counted.

mod export;
mod rpc_span;
#[cfg(test)]
mod tests;

use std::io;

use tracing::Subscriber;
use tracing::span::{Attributes, Id, Record};
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::registry::LookupSpan;

pub use self::export::Exporter;
use self::export::Queue;
use self::rpc_span::RpcSpan;
use crate::config::TraceConfig;

/// The `tracing` target of the spans that represent RPCs.
pub const TARGET: &str = "rpc";

pub fn start(config: &TraceConfig) -> io::Result<(Spans, Exporter)> {
    let (queue, exporter) = Exporter::start(config)?;
    Ok((Spans { queue, sampling_rate: config.sampling_rate }, exporter))
}

pub struct Spans {
    queue: Queue,
    sampling_rate: u32,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Spans {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        if attributes.metadata().target() == TARGET
            && let Some(span) = context.span(id)
        {
            let mut rpc = RpcSpan::begin();
            attributes.record(&mut rpc);
            span.extensions_mut().insert(rpc);
        }
    }

    fn on_record(&self, id: &Id, values: &Record<'_>, context: Context<'_, S>) {
        if let Some(span) = context.span(id)
            && let Some(rpc) = span.extensions_mut().get_mut::<RpcSpan>()
        {
            values.record(rpc);
        }
    }

    fn on_close(&self, id: Id, context: Context<'_, S>) {
        let rpc = context.span(&id).and_then(|span| span.extensions_mut().remove::<RpcSpan>());
        if let Some(rpc) = rpc.filter(|rpc| rpc.is_sampled(self.sampling_rate)) {
            self.queue.push(rpc.end());
        }
    }
}
