//! Decodes the messages of a gRPC request from its HTTP body.
//!
//! A message is refused by the length in its prefix, before any of it is buffered. It may be
//! compressed with gzip, and the limit then applies to its decompressed size as well.

use std::future::poll_fn;
use std::io::Read;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use flate2::read::GzDecoder;
use http::HeaderMap;
use http_body::Body as _;
use prost::{DecodeError, Message};
use tonic::body::Body;
use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

use super::encode::PREFIX_BYTES;

/// Decodes a body that must hold exactly one message.
///
/// Nearly every such request arrives in one chunk. Its keys and values are then slices of that
/// chunk, and nothing is copied.
pub async fn unary<M: Message + Default>(
    headers: &HeaderMap,
    body: Body,
    max_bytes: usize,
) -> Result<M, Status> {
    let mut reader = MessageReader::new(headers, body, max_bytes)?;
    let bytes = reader.next().await?.ok_or_else(|| Status::internal("Missing request message."))?;
    let message = M::decode(bytes).map_err(malformed)?;
    if !reader.is_at_end() && reader.next().await?.is_some() {
        return Err(Status::internal("More than one request message."));
    }
    Ok(message)
}

/// The requests of an RPC whose client streams.
pub struct RequestStream<M> {
    reader: MessageReader,
    message: PhantomData<fn() -> M>,
}

impl<M: Message + Default> RequestStream<M> {
    pub fn new(headers: &HeaderMap, body: Body, max_bytes: usize) -> Result<Self, Status> {
        Ok(Self { reader: MessageReader::new(headers, body, max_bytes)?, message: PhantomData })
    }

    /// Returns the next request, or `None` once the client has closed its side. Dropping the
    /// future loses no request.
    pub async fn next(&mut self) -> Result<Option<M>, Status> {
        // Decoding from a slice copies the keys, so that a long-lived watcher does not keep its
        // connection's read buffer alive.
        self.reader.next().await?.map(|bytes| M::decode(&bytes[..]).map_err(malformed)).transpose()
    }
}

/// Splits a body into its messages, and decompresses them.
struct MessageReader {
    body: Body,
    uses_gzip: bool,
    max_bytes: usize,
    /// The unread part of the body's latest chunk.
    chunk: Bytes,
    /// The start of a prefix or message that spans several chunks.
    partial: BytesMut,
    /// The prefix of the message that is being read.
    prefix: Option<Prefix>,
}

#[derive(Clone, Copy)]
struct Prefix {
    is_compressed: bool,
    length: usize,
}

impl MessageReader {
    fn new(headers: &HeaderMap, body: Body, max_bytes: usize) -> Result<Self, Status> {
        let uses_gzip = match headers.get("grpc-encoding").map(|value| value.as_bytes()) {
            None | Some(b"identity") => false,
            Some(b"gzip") => true,
            Some(other) => return Err(unsupported_encoding(other)),
        };
        let (chunk, partial) = (Bytes::new(), BytesMut::new());
        Ok(Self { body, uses_gzip, max_bytes, chunk, partial, prefix: None })
    }

    fn is_at_end(&self) -> bool {
        self.chunk.is_empty() && self.body.is_end_stream()
    }

    fn next(&mut self) -> impl Future<Output = Result<Option<Bytes>, Status>> {
        poll_fn(|context| self.poll_next(context))
    }

    fn poll_next(&mut self, context: &mut Context) -> Poll<Result<Option<Bytes>, Status>> {
        loop {
            if let Some(message) = self.take_message()? {
                return Poll::Ready(Ok(Some(message)));
            }
            let frame = match ready!(Pin::new(&mut self.body).poll_frame(context)).transpose() {
                Err(status) if status.code() == Code::Cancelled => return Poll::Ready(Ok(None)),
                frame => frame?,
            };
            match frame.and_then(|frame| frame.into_data().ok()) {
                Some(chunk) => self.chunk = chunk,
                None if self.prefix.is_none() && self.partial.is_empty() => {
                    return Poll::Ready(Ok(None));
                }
                None => {
                    return Poll::Ready(Err(Status::internal("Unexpected EOF decoding stream.")));
                }
            }
        }
    }

    /// Returns the next message if all of it has arrived.
    fn take_message(&mut self) -> Result<Option<Bytes>, Status> {
        if self.prefix.is_none() {
            let bytes = self.take(PREFIX_BYTES);
            self.prefix = bytes.map(|bytes| self.parse_prefix(&bytes)).transpose()?;
        }
        let Some(Prefix { is_compressed, length }) = self.prefix else { return Ok(None) };
        let Some(message) = self.take(length) else { return Ok(None) };
        self.prefix = None;
        Ok(Some(if is_compressed { decompress(&message, self.max_bytes)? } else { message }))
    }

    /// Returns the next `length` bytes if they have arrived. Otherwise it uses up the chunk.
    fn take(&mut self, length: usize) -> Option<Bytes> {
        if self.partial.is_empty() && self.chunk.len() >= length {
            return Some(self.chunk.split_to(length));
        }
        if self.chunk.is_empty() {
            return None;
        }
        let missing = length - self.partial.len();
        self.partial.reserve(missing);
        self.partial.extend_from_slice(&self.chunk.split_to(missing.min(self.chunk.len())));
        (self.partial.len() == length).then(|| std::mem::take(&mut self.partial).freeze())
    }

    fn parse_prefix(&self, mut prefix: &[u8]) -> Result<Prefix, Status> {
        let (flag, length, max_bytes) =
            (prefix.get_u8(), prefix.get_u32() as usize, self.max_bytes);
        match flag {
            1 if !self.uses_gzip => Err(Status::internal(
                "protocol error: received message with compressed-flag but no grpc-encoding was \
                 specified",
            )),
            2.. => Err(Status::internal(format!(
                "protocol error: received message with invalid compression flag: {flag} (valid \
                 flags are 0 and 1), while sending request"
            ))),
            // Clients recognise this code and text from Go's gRPC.
            _ if length > max_bytes => Err(Status::resource_exhausted(format!(
                "grpc: received message larger than max ({length} vs. {max_bytes})"
            ))),
            _ => Ok(Prefix { is_compressed: flag == 1, length }),
        }
    }
}

fn decompress(compressed: &[u8], max_bytes: usize) -> Result<Bytes, Status> {
    let mut message = Vec::new();
    let mut decoder = GzDecoder::new(compressed).take((max_bytes as u64).saturating_add(1));
    match decoder.read_to_end(&mut message) {
        Ok(length) if length <= max_bytes => Ok(message.into()),
        Ok(_) => Err(Status::resource_exhausted(format!(
            "Error decompressing: size limit, of {max_bytes} bytes, exceeded while decompressing \
             message"
        ))),
        Err(error) => {
            Err(Status::internal(format!("Error decompressing: {error}, while sending request")))
        }
    }
}

fn unsupported_encoding(name: &[u8]) -> Status {
    let name = String::from_utf8_lossy(name);
    let mut status =
        Status::unimplemented(format!("Content is compressed with `{name}` which isn't supported"));
    let supported = MetadataValue::from_static("gzip,identity");
    status.metadata_mut().insert("grpc-accept-encoding", supported);
    status
}

fn malformed(error: DecodeError) -> Status {
    Status::internal(error.to_string())
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use chainfire_proto::etcdserverpb::PutRequest;
    use flate2::write::GzEncoder;
    use futures_util::stream;
    use http_body::Frame;
    use http_body_util::StreamBody;

    use super::*;

    const MAX_BYTES: usize = 100;

    fn put(value_bytes: usize) -> PutRequest {
        PutRequest { value: vec![7; value_bytes].into(), ..Default::default() }
    }

    fn prefixed(flag: u8, message: &[u8]) -> Vec<u8> {
        [&[flag][..], &(message.len() as u32).to_be_bytes(), message].concat()
    }

    fn plain(message: &PutRequest) -> Vec<u8> {
        prefixed(0, &message.encode_to_vec())
    }

    fn gzipped(message: &PutRequest) -> Vec<u8> {
        let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::default());
        encoder.write_all(&message.encode_to_vec()).unwrap();
        prefixed(1, &encoder.finish().unwrap())
    }

    fn encoding(name: &str) -> HeaderMap {
        HeaderMap::from_iter([("grpc-encoding".parse().unwrap(), name.parse().unwrap())])
    }

    fn body(bytes: &[u8], chunk_bytes: usize) -> Body {
        let frame = |chunk| Ok::<_, Status>(Frame::data(Bytes::copy_from_slice(chunk)));
        Body::new(StreamBody::new(stream::iter(Vec::from_iter(
            bytes.chunks(chunk_bytes).map(frame),
        ))))
    }

    #[tokio::test]
    async fn the_messages_do_not_depend_on_the_chunks() {
        let bytes = [plain(&put(3)), plain(&put(0)), gzipped(&put(98)), plain(&put(98))].concat();
        for chunk_bytes in 1..=bytes.len() {
            let body = body(&bytes, chunk_bytes);
            let mut requests = RequestStream::new(&encoding("gzip"), body, MAX_BYTES).unwrap();
            for expected in [Some(put(3)), Some(put(0)), Some(put(98)), Some(put(98)), None] {
                assert_eq!(requests.next().await.unwrap(), expected, "chunks of {chunk_bytes}");
            }
        }
    }

    #[tokio::test]
    async fn a_faulty_request_is_refused_with_its_cause() {
        let whole = plain(&put(3));
        for (name, bytes, code, cause) in [
            ("identity", vec![], Code::Internal, "Missing request"),
            ("identity", whole.repeat(2), Code::Internal, "More than one"),
            ("identity", whole[..3].to_vec(), Code::Internal, "Unexpected EOF"),
            ("identity", whole[..5].to_vec(), Code::Internal, "Unexpected EOF"),
            ("identity", [&whole[..], &[0]].concat(), Code::Internal, "Unexpected EOF"),
            ("identity", prefixed(0, &[0xff]), Code::Internal, "failed to decode"),
            ("identity", prefixed(2, &[]), Code::Internal, "invalid compression flag: 2"),
            ("identity", gzipped(&put(3)), Code::Internal, "no grpc-encoding"),
            ("identity", plain(&put(99)), Code::ResourceExhausted, "than max (101 vs. 100)"),
            ("gzip", gzipped(&put(99)), Code::ResourceExhausted, "size limit, of 100 bytes"),
            ("gzip", prefixed(1, b"not gzip at all"), Code::Internal, "Error decompressing"),
            ("zstd", whole.clone(), Code::Unimplemented, "`zstd`"),
        ] {
            let decoded = unary::<PutRequest>(&encoding(name), body(&bytes, 64), MAX_BYTES).await;
            let status = decoded.unwrap_err();
            assert!(status.code() == code && status.message().contains(cause), "{cause}: {status}");
        }
    }
}
