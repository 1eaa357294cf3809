//! Between JSON and protobuf, for any message that has a descriptor.

use bytes::Bytes;
use prost_reflect::{
    DeserializeOptions, DynamicMessage, MessageDescriptor, MethodDescriptor, SerializeOptions,
};
use tonic::Status;

use super::{error, normalize};
use crate::api::grpc::encode;
use crate::consensus;

/// A larger message is converted on a thread that may block.
const QUICK_BYTES: usize = 64 << 10;

const READING: DeserializeOptions = DeserializeOptions::new().deny_unknown_fields(false);
const WRITING: SerializeOptions = SerializeOptions::new().use_proto_field_name(true);

/// A request of `method` as gRPC carries it. The parser refuses more than 127 levels of nesting.
pub async fn request(method: MethodDescriptor, json: Bytes) -> Result<Bytes, Status> {
    convert(json.len(), move || {
        let message = parse(method.input(), &json).map_err(error::bad_json)?;
        encode::prefixed(&message, 0).map(Bytes::from)
    })
    .await
}

fn parse(descriptor: MessageDescriptor, json: &[u8]) -> serde_json::Result<DynamicMessage> {
    let mut parser = serde_json::Deserializer::from_slice(json);
    DynamicMessage::deserialize_with_options(descriptor.clone(), &mut parser, &READING).or_else(
        |_| {
            let mut json = serde_json::from_slice(json)?;
            normalize::message(&descriptor, &mut json);
            DynamicMessage::deserialize_with_options(descriptor, json, &READING)
        },
    )
}

/// A response of `method` as JSON. A stream's is wrapped, to tell it from an error, and ends a line.
pub async fn response(method: MethodDescriptor, encoded: Bytes) -> Result<Bytes, Status> {
    convert(encoded.len(), move || {
        let (before, after) =
            if method.is_server_streaming() { (r#"{"result":"#, "}\n") } else { ("", "") };
        let message = DynamicMessage::decode(method.output(), encoded.clone()).map_err(internal)?;
        let mut json = Vec::from(before);
        let mut writer = serde_json::Serializer::new(&mut json);
        message.serialize_with_options(&mut writer, &WRITING).map_err(internal)?;
        json.extend_from_slice(after.as_bytes());
        Ok(Bytes::from_owner(Converted { json, _source: encoded }))
    })
    .await
}

/// Keeps a response, and with it its share of the budget, until its JSON has been sent.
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
        ..=QUICK_BYTES => work(),
        _ => tokio::task::spawn_blocking(work).await.map_err(|_| consensus::Error::Stopped)?,
    }
}

fn internal(cause: impl ToString) -> Status {
    Status::internal(cause.to_string())
}
