//! The log line about a finished RPC. It names a key, but never a value, a password or a token.

use std::net::SocketAddr;
use std::time::Duration;

use chainfire_proto::etcdserverpb::{DeleteRangeRequest, PutRequest, RangeRequest};
use prost::Message;
use prost_reflect::MethodDescriptor;
use tonic::Code;
use tracing::{Level, event};

use crate::api::grpc::encode::PREFIX_BYTES;
use crate::api::grpc::table::path_of;
use crate::store::{describe_keys, describe_txn};

pub struct RpcStats<'a> {
    pub method: &'a MethodDescriptor,
    pub remote: Option<SocketAddr>,
    pub elapsed: Duration,
    pub code: Code,
    /// The start of the request's body.
    pub first_chunk: &'a [u8],
    pub request_bytes: u64,
    pub response_bytes: u64,
}

impl RpcStats<'_> {
    /// Logs a slow RPC as a warning, and any other at the debug level.
    pub fn log(&self, is_slow: bool) {
        macro_rules! log_at {
            ($level:expr) => {
                event!(
                    $level,
                    "time spent" = ?self.elapsed,
                    remote = self.remote.map(tracing::field::display),
                    "response type" = path_of(self.method),
                    "response code" = ?self.code,
                    "request size" = self.request_bytes,
                    "response size" = self.response_bytes,
                    "request content" = describe(self.method.full_name(), self.first_chunk),
                    "request stats",
                )
            };
        }
        if is_slow { log_at!(Level::WARN) } else { log_at!(Level::DEBUG) }
    }
}

/// Describes the keys of an uncompressed request to the KV service.
fn describe(method: &str, first_chunk: &[u8]) -> Option<String> {
    let ([0, ..], message) = first_chunk.split_at_checked(PREFIX_BYTES)? else { return None };
    Some(match method.strip_prefix("etcdserverpb.KV.")? {
        "Range" => {
            let RangeRequest { key, range_end, limit, .. } = leading_fields(message);
            format!("{} limit:{limit}", describe_keys(&key, &range_end))
        }
        "Put" => describe_keys(&leading_fields::<PutRequest>(message).key, &[]),
        "DeleteRange" => {
            let DeleteRangeRequest { key, range_end, .. } = leading_fields(message);
            describe_keys(&key, &range_end)
        }
        "Txn" => describe_txn(&leading_fields(message))?,
        _ => return None,
    })
}

/// Decodes as many fields as the start of a message holds. Keys come first on the wire.
fn leading_fields<M: Message + Default>(start: &[u8]) -> M {
    let mut message = M::default();
    let _ = message.merge(start);
    message
}

#[cfg(test)]
mod tests {
    use super::*;

    fn put(key: &[u8]) -> Vec<u8> {
        let (key, value) = (key.to_vec().into(), "secret".into());
        let put = PutRequest { key, value, ..Default::default() };
        [&[0; PREFIX_BYTES][..], &put.encode_to_vec()].concat()
    }

    #[test]
    fn the_key_is_found_in_a_request_that_is_cut_short() {
        let body = put(b"a\n\xff");
        let content = describe("etcdserverpb.KV.Put", &body[..body.len() - 2]);
        assert_eq!(content.unwrap(), r#"key:"a\n\xff""#);
    }

    #[test]
    fn a_long_key_is_cut() {
        let content = describe("etcdserverpb.KV.Put", &put(&[b'k'; 1000]));
        assert_eq!(content.unwrap(), format!("key:\"{}\"...", "k".repeat(256)));
    }

    #[test]
    fn other_services_are_not_described() {
        assert_eq!(describe("etcdserverpb.Auth.Authenticate", &put(b"user")), None);
    }
}
