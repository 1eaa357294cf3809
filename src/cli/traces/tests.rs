//! Tests that send spans from the `tracing` macros to a collector on loopback.

use std::net::SocketAddr;
use std::sync::mpsc;

use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::service::TowerToHyperService;
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{
    TraceService, TraceServiceServer,
};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use opentelemetry_proto::tonic::trace::v1::status::StatusCode;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, Span};
use tokio::net::TcpListener;
use tonic::{Code, Request, Response, Status};
use tracing::field::Empty;

use super::export::QUEUE_SPANS;
use super::rpc_span::text;
use super::*;
use crate::cli::logging;
use crate::config::Config;

const SAMPLED: &str = "00-0102030405060708090a0b0c0d0e0f10-1112131415161718-01";
const UNSAMPLED: &str = "00-0102030405060708090a0b0c0d0e0f10-1112131415161718-00";

struct Collector(mpsc::Sender<ResourceSpans>);

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: Request<ExportTraceServiceRequest>,
    ) -> Result<Response<ExportTraceServiceResponse>, Status> {
        for spans in request.into_inner().resource_spans {
            self.0.send(spans).unwrap();
        }
        Ok(Response::new(ExportTraceServiceResponse::default()))
    }
}

/// Runs `requests` with tracing on and the log off, and stops the exporter.
fn trace(collector: SocketAddr, rate: u32, requests: impl FnOnce()) {
    let config = Config::from_args(&[
        "--log-level=fatal",
        "--enable-distributed-tracing",
        "--distributed-tracing-instance-id=a",
        &format!("--distributed-tracing-address={collector}"),
        &format!("--distributed-tracing-sampling-rate={rate}"),
    ])
    .unwrap();
    let (spans, _exporter) = start(&config.traces.unwrap()).unwrap();
    let subscriber = logging::subscriber(&config.log, Some(spans)).unwrap();
    tracing::subscriber::with_default(subscriber, requests);
}

fn collect(rate: u32, requests: impl FnOnce()) -> Vec<Span> {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap();
    let (sender, batches) = mpsc::channel();
    runtime.spawn(async move {
        let socket = TokioIo::new(listener.accept().await.unwrap().0);
        let service = TowerToHyperService::new(TraceServiceServer::new(Collector(sender)));
        http2::Builder::new(TokioExecutor::new()).serve_connection(socket, service).await
    });
    trace(address, rate, requests);

    let mut spans = Vec::new();
    for batch in batches.try_iter() {
        let expected = [text("service.name", "etcd"), text("service.instance.id", "a")];
        assert_eq!(batch.resource.unwrap().attributes, expected);
        spans.extend(batch.scope_spans.into_iter().flat_map(|scope| scope.spans));
    }
    spans
}

fn trace_rpc(method: &str, traceparent: Option<&str>, code: Code) {
    let span = tracing::info_span!(
        target: TARGET,
        "call",
        rpc.service = "etcdserverpb.KV",
        rpc.method = method,
        traceparent,
        rpc.grpc.status_code = Empty,
    );
    span.record("rpc.grpc.status_code", code as i32);
}

#[test]
fn a_span_continues_its_clients_trace() {
    let spans = collect(0, || {
        trace_rpc("Put", Some(SAMPLED), Code::Unavailable);
        trace_rpc("Range", Some(SAMPLED), Code::NotFound);
        trace_rpc("Txn", None, Code::Ok);
    });
    let [put, range] = &spans[..] else { panic!("{spans:?}") };
    assert_eq!(put.name, "etcdserverpb.KV/Put");
    assert_eq!(put.trace_id, Vec::from_iter(0x01..=0x10));
    assert_eq!(put.parent_span_id, Vec::from_iter(0x11..=0x18));
    assert_ne!(put.span_id, range.span_id);
    assert!((1..=put.end_time_unix_nano).contains(&put.start_time_unix_nano));
    assert!(put.attributes.contains(&text("rpc.method", "Put")));
    assert_eq!(put.status.as_ref().unwrap().code(), StatusCode::Error);
    assert_eq!(range.status, None);
}

#[test]
fn a_malformed_parent_counts_as_none() {
    let malformed = [
        String::new(),
        format!("{SAMPLED}-00"),
        SAMPLED.replacen("00", "ff", 1),
        SAMPLED.replace("-01", "-+1"),
        SAMPLED.replace("1112131415161718", "0000000000000000"),
        SAMPLED.replace("0a", "é"),
    ];
    let spans = collect(TraceConfig::OUT_OF, || {
        trace_rpc("Put", Some(UNSAMPLED), Code::Ok);
        malformed.iter().for_each(|header| trace_rpc("Put", Some(header), Code::Ok));
    });
    assert_eq!(spans.len(), malformed.len());
    assert!(spans.iter().all(|span| span.parent_span_id.is_empty() && span.trace_id.len() == 16));
}

#[test]
fn requests_without_a_parent_are_sampled_at_the_rate() {
    let spans = collect(100_000, || (0..4000).for_each(|_| trace_rpc("Put", None, Code::Ok)));
    // The range allows seven standard deviations either way.
    assert!((267..533).contains(&spans.len()), "{}", spans.len());
}

#[test]
fn a_silent_collector_delays_neither_requests_nor_the_exit() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let began = std::time::Instant::now();
    trace(silent.local_addr().unwrap(), TraceConfig::OUT_OF, || {
        (0..2 * QUEUE_SPANS).for_each(|_| trace_rpc("Put", None, Code::Ok));
    });
    assert!(began.elapsed() < export::EXPORT_TIMEOUT);
}
