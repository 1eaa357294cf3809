//! Converts between JSON and protobuf, for any message that has a descriptor.

use bytes::Bytes;
use prost_reflect::{
    DeserializeOptions, DynamicMessage, MessageDescriptor, MethodDescriptor, SerializeOptions,
};
use tonic::Status;

use super::{error, normalize};
use crate::api::grpc;
use crate::server;

/// A message above this size is converted on a thread that may block.
const MAX_INLINE_BYTES: usize = 64 << 10;

const PARSE_OPTIONS: DeserializeOptions = DeserializeOptions::new().deny_unknown_fields(false);
const PRINT_OPTIONS: SerializeOptions = SerializeOptions::new().use_proto_field_name(true);

/// Converts a JSON request to a gRPC message with its prefix. The parser refuses more than 127
/// levels of nesting.
pub async fn request(method: MethodDescriptor, json: Bytes) -> Result<Bytes, Status> {
    convert(json.len(), move || {
        let message = parse(method.input(), &json).map_err(error::bad_json)?;
        grpc::prefixed(&message, 0).map(Bytes::from)
    })
    .await
}

fn parse(descriptor: MessageDescriptor, json: &[u8]) -> serde_json::Result<DynamicMessage> {
    let mut parser = serde_json::Deserializer::from_slice(json);
    DynamicMessage::deserialize_with_options(descriptor.clone(), &mut parser, &PARSE_OPTIONS)
        .or_else(|_| {
            let mut json = serde_json::from_slice(json)?;
            normalize::message(&descriptor, &mut json);
            DynamicMessage::deserialize_with_options(descriptor, json, &PARSE_OPTIONS)
        })
}

/// Converts a response to JSON. A response in a stream is wrapped in `result`, which tells it from
/// an error, and is followed by a newline.
pub async fn response(method: MethodDescriptor, encoded: Bytes) -> Result<Bytes, Status> {
    convert(encoded.len(), move || {
        let (before, after) =
            if method.is_server_streaming() { (r#"{"result":"#, "}\n") } else { ("", "") };
        let message = DynamicMessage::decode(method.output(), encoded.clone()).map_err(internal)?;
        let mut json = Vec::from(before);
        let mut serializer = serde_json::Serializer::new(&mut json);
        message.serialize_with_options(&mut serializer, &PRINT_OPTIONS).map_err(internal)?;
        json.extend_from_slice(after.as_bytes());
        Ok(Bytes::from_owner(Converted { json, _source: encoded }))
    })
    .await
}

/// Keeps the encoded response, and with it its permit of the memory quota, until the JSON has been
/// sent.
struct Converted {
    json: Vec<u8>,
    _source: Bytes,
}

impl AsRef<[u8]> for Converted {
    fn as_ref(&self) -> &[u8] {
        &self.json
    }
}

async fn convert(
    size: usize,
    work: impl FnOnce() -> Result<Bytes, Status> + Send + 'static,
) -> Result<Bytes, Status> {
    match size {
        ..=MAX_INLINE_BYTES => work(),
        _ => tokio::task::spawn_blocking(work).await.map_err(|_| server::Error::Stopped)?,
    }
}

fn internal(cause: impl ToString) -> Status {
    Status::internal(cause.to_string())
}
