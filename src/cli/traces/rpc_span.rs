//! Records one RPC as a span, by OpenTelemetry's conventions for a gRPC server.

use std::fmt;
use std::num::{NonZeroU64, NonZeroU128};
use std::time::{Duration, Instant};

use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue};
use opentelemetry_proto::tonic::trace::v1::span::SpanKind;
use opentelemetry_proto::tonic::trace::v1::status::StatusCode;
use opentelemetry_proto::tonic::trace::v1::{Span, Status};
use rand::Rng;
use tonic::Code;
use tracing::field::{Field, Visit};

use crate::config::TraceConfig;

pub struct RpcSpan {
    began: Instant,
    service: String,
    method: String,
    parent: Option<Parent>,
    code: Option<i32>,
}

impl RpcSpan {
    pub fn begin() -> Self {
        let (service, method) = Default::default();
        Self { began: Instant::now(), service, method, parent: None, code: None }
    }

    /// Whether to export this span. If the client sent a parent span, the client's decision is
    /// followed.
    pub fn is_sampled(&self, rate: u32) -> bool {
        match &self.parent {
            Some(parent) => parent.sampled,
            None => rand::thread_rng().gen_ratio(rate, TraceConfig::OUT_OF),
        }
    }

    pub fn end(self) -> Span {
        let end = crate::clock::unix_time();
        let nanos = |time: Duration| time.as_nanos().try_into().unwrap_or(u64::MAX);
        let (trace_id, parent_span_id) = match self.parent {
            Some(parent) => (parent.trace, parent.span.get().to_be_bytes().into()),
            None => (rand::random(), Vec::new()),
        };
        let name = format!("{}/{}", self.service, self.method);
        let mut attributes = vec![
            text("rpc.system", "grpc"),
            text("rpc.service", &self.service),
            text("rpc.method", &self.method),
        ];
        let code = self.code.map(|code| Value::IntValue(code.into()));
        attributes.extend(code.map(|code| attribute("rpc.grpc.status_code", code)));
        let fault = self.code.map(Code::from).filter(is_servers_fault);
        Span {
            trace_id: trace_id.get().to_be_bytes().into(),
            span_id: rand::random::<NonZeroU64>().get().to_be_bytes().into(),
            parent_span_id,
            name,
            kind: SpanKind::Server.into(),
            start_time_unix_nano: nanos(end.saturating_sub(self.began.elapsed())),
            end_time_unix_nano: nanos(end),
            attributes,
            status: fault.map(|code| Status {
                code: StatusCode::Error.into(),
                message: code.description().into(),
            }),
            ..Span::default()
        }
    }
}

impl Visit for RpcSpan {
    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "rpc.service" => self.service = value.into(),
            "rpc.method" => self.method = value.into(),
            "traceparent" => self.parent = Parent::parse(value),
            "rpc.grpc.status_code" => self.code = value.parse().ok(),
            _ => {}
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

/// The client's span, from a W3C `traceparent` header.
struct Parent {
    trace: NonZeroU128,
    span: NonZeroU64,
    sampled: bool,
}

impl Parent {
    fn parse(header: &str) -> Option<Self> {
        let mut fields = header.split('-');
        let mut hex = |digits: usize| {
            let field = fields.next().filter(|field| field.len() == digits)?;
            let is_hex = field.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
            u128::from_str_radix(field, 16).ok().filter(|_| is_hex)
        };
        let (version, trace, span, flags) = (hex(2)?, hex(32)?, hex(16)?, hex(2)?);
        // Version 0xff is invalid, and only versions after 0 may add fields.
        if version == 0xff || (version == 0 && fields.next().is_some()) {
            return None;
        }
        Some(Self {
            trace: NonZeroU128::new(trace)?,
            span: NonZeroU64::new(span.try_into().ok()?)?,
            sampled: flags & 1 == 1,
        })
    }
}

fn is_servers_fault(code: &Code) -> bool {
    use Code::*;
    matches!(code, Unknown | DeadlineExceeded | Unimplemented | Internal | Unavailable | DataLoss)
}

pub fn text(key: &str, text: &str) -> KeyValue {
    attribute(key, Value::StringValue(text.into()))
}

fn attribute(key: &str, value: Value) -> KeyValue {
    KeyValue {
        key: key.into(),
        value: Some(AnyValue { value: Some(value) }),
        ..KeyValue::default()
    }
}
