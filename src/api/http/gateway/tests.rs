//! Random requests, whole and damaged, through the gateway's parsing.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use prost_reflect::{
    DescriptorPool, DynamicMessage, Kind, MessageDescriptor, MethodDescriptor, Value,
};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use serde_json::{Map, Value as Json, json};
use tonic::{Code, Status};

use super::{exchange, routes};
use crate::api::grpc::PREFIX_BYTES;

const SEEDS: u64 = 40;
const LIMIT: usize = 1 << 20;
/// Text that could mislead the search for an object's end.
const TEXTS: [&str; 6] = ["", "a", "}", "\"{", "\\", "é\n\u{1f511}"];

/// Every method of the gateway, in a fixed order.
fn methods() -> Vec<MethodDescriptor> {
    let descriptors = DescriptorPool::decode(chainfire_proto::FILE_DESCRIPTOR_SET).unwrap();
    let mut methods: Vec<_> = routes::resolve(&descriptors).into_values().collect();
    methods.sort_by(|a, b| a.full_name().cmp(b.full_name()));
    methods
}

/// A message, and one of the ways in which a client may write it.
fn message(random: &mut StdRng, kind: MessageDescriptor, depth: u32) -> (DynamicMessage, Json) {
    let (mut message, mut object) = (DynamicMessage::new(kind.clone()), Map::new());
    for field in kind.fields() {
        let rivals = field.containing_oneof();
        let is_taken = rivals.is_some_and(|one| one.fields().any(|f| message.has_field(&f)));
        if is_taken || depth == 0 || random.gen_bool(0.4) {
            continue;
        }
        let (value, json) = if field.is_list() {
            let items = (0..random.gen_range(0..3)).map(|_| value(random, field.kind(), depth));
            let (values, texts) = items.unzip();
            (Value::List(values), Json::Array(texts))
        } else {
            value(random, field.kind(), depth)
        };
        message.set_field(&field, value);
        object.insert(if random.r#gen() { field.name() } else { field.json_name() }.into(), json);
    }
    if random.gen_bool(0.2) {
        object.insert("unknown".into(), json!([{ "}": TEXTS }, null]));
    }
    (message, object.into())
}

fn value(random: &mut StdRng, kind: Kind, depth: u32) -> (Value, Json) {
    let (first_way, number) = (random.r#gen(), random.r#gen::<i64>() >> random.gen_range(0..64));
    let either = |first: Json, second: Json| if first_way { first } else { second };
    match kind {
        Kind::Bool => (Value::Bool(first_way), json!(first_way)),
        Kind::Uint32 => (Value::U32(number as u32), json!(number as u32)),
        Kind::Int64 | Kind::Sfixed64 => {
            (Value::I64(number), either(json!(number), json!(number.to_string())))
        }
        Kind::Uint64 => {
            let number = number as u64;
            (Value::U64(number), either(json!(number), json!(number.to_string())))
        }
        Kind::String => {
            let text = TEXTS[random.gen_range(0..TEXTS.len())];
            (Value::String(text.into()), json!(text))
        }
        Kind::Bytes => {
            let bytes = &number.to_be_bytes()[random.gen_range(0..=8)..];
            let json = either(json!(STANDARD.encode(bytes)), json!(URL_SAFE_NO_PAD.encode(bytes)));
            (Value::Bytes(Bytes::copy_from_slice(bytes)), json)
        }
        Kind::Enum(all) => {
            let one = all.values().nth(random.gen_range(0..all.values().len())).unwrap();
            (Value::EnumNumber(one.number()), either(json!(one.name()), json!(one.number())))
        }
        Kind::Message(kind) => {
            let (message, json) = message(random, kind, depth - 1);
            (Value::Message(message), json)
        }
        other => panic!("no request had a field of {other:?} when this was written"),
    }
}

/// The requests of one RPC, and its body.
fn rpc(random: &mut StdRng, method: &MethodDescriptor) -> (Vec<DynamicMessage>, Vec<u8>) {
    let count = if method.is_client_streaming() { random.gen_range(1..4) } else { 1 };
    let requests = (0..count).map(|_| {
        let (message, json) = message(random, method.input(), 5);
        (message, if random.r#gen() { format!("{json}") } else { format!(" {json:#}\r\n") })
    });
    let (messages, body): (_, String) = requests.unzip();
    (messages, body.into())
}

/// Parses a body that arrives in chunks of `size`.
async fn parse(
    method: &MethodDescriptor,
    body: &[u8],
    size: usize,
) -> Result<Vec<DynamicMessage>, Status> {
    let chunks: Vec<_> = body.chunks(size).map(Bytes::copy_from_slice).map(Ok).collect();
    let framed = exchange::messages(method.clone(), stream::iter(chunks).boxed(), LIMIT).await?;
    let decode = |framed: Bytes| {
        let (prefix, message) = framed.split_at(PREFIX_BYTES);
        assert_eq!(prefix, &(message.len() as u64).to_be_bytes()[3..]);
        DynamicMessage::decode(method.input(), message).unwrap()
    };
    framed.map_ok(decode).try_collect().await
}

fn encoded(messages: &[DynamicMessage]) -> Vec<Vec<u8>> {
    messages.iter().map(prost::Message::encode_to_vec).collect()
}

#[tokio::test]
async fn a_request_means_the_same_however_it_is_written_and_cut() {
    let methods = methods();
    for seed in 0..SEEDS {
        let random = &mut StdRng::seed_from_u64(seed);
        for method in &methods {
            let (meant, body) = rpc(random, method);
            let parsed = parse(method, &body, random.gen_range(1..=body.len())).await;
            let case = format!("seed {seed}, {}: {}", method.name(), body.escape_ascii());
            assert_eq!(encoded(&parsed.expect(&case)), encoded(&meant), "{case}");
        }
    }
}

#[tokio::test]
async fn a_damaged_request_gets_one_verdict_however_it_is_cut() {
    let (methods, mut refused) = (methods(), 0);
    for seed in 0..SEEDS {
        let random = &mut StdRng::seed_from_u64(seed);
        for method in &methods {
            let (_, mut body) = rpc(random, method);
            let at = random.gen_range(0..body.len());
            match random.gen_range(0..4) {
                0 => body.truncate(at),
                1 => body[at] = random.r#gen(),
                2 => body.insert(at, *b"{}[]\"\\,:-e\0\xff".choose(random).unwrap()),
                _ => drop(body.splice(at..at, br#"{"success":[{"request_txn":"#.repeat(100))),
            }
            let case = format!("seed {seed}, {}: {}", method.name(), body.escape_ascii());
            let verdict = async |size| match parse(method, &body, size).await {
                Ok(messages) => Ok(encoded(&messages)),
                Err(status) => Err((status.code(), status.message().to_owned())),
            };
            let whole = verdict(usize::MAX).await;
            assert_eq!(verdict(random.gen_range(1..9)).await, whole, "{case}");
            if let Err((code, text)) = whole {
                assert_eq!(code, Code::InvalidArgument, "{case}");
                assert!(text.starts_with("invalid JSON request: "), "{text} for {case}");
                refused += 1;
            }
        }
    }
    assert!(refused > SEEDS as usize * methods.len() / 2, "only {refused} were refused");
}
