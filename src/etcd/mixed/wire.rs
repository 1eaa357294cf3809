//! Raft messages in etcd's encoding, and their framing on a stream.

use std::io;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use chainfire_proto::internal::peer_message::Kind;
use chainfire_proto::internal::{EtcdEntry, EtcdMessage, EtcdSettings, PeerMessage};
use http_body::Body;
use http_body_util::BodyDataStream;
use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio_stream::StreamExt;
use tokio_util::io::StreamReader;

use crate::ids::MemberId;
use crate::store::mixed;

// Values of raftpb's `MessageType`.
pub const MSG_SNAP: i32 = 7;
const MSG_HEARTBEAT: i32 = 8;

/// The kinds of message that are exchanged, with etcd's number for each. etcd's others are local,
/// or ask for a leadership transfer, which a follower only relays.
const KINDS: [(Kind, i32); 12] = [
    (Kind::Propose, 2),
    (Kind::Append, 3),
    (Kind::AppendReply, 4),
    (Kind::Vote, 5),
    (Kind::VoteReply, 6),
    (Kind::Heartbeat, MSG_HEARTBEAT),
    (Kind::HeartbeatReply, 9),
    (Kind::TimeoutNow, 14),
    (Kind::ReadIndex, 15),
    (Kind::ReadIndexReply, 16),
    (Kind::PreVote, 17),
    (Kind::PreVoteReply, 18),
];

/// Returns `None` for a message that etcd has no use for, or that holds a native command.
///
/// A proposal keeps its term, which etcd's own lack. So etcd appends it in that term or never.
pub fn to_etcd(from: MemberId, to: MemberId, message: PeerMessage) -> Option<EtcdMessage> {
    let &(ours, kind) = KINDS.iter().find(|(ours, _)| *ours == message.kind())?;
    let PeerMessage { term, log_term, index, commit, reject, reject_hint, mut context, .. } =
        message;
    let entries = match ours {
        Kind::ReadIndex | Kind::ReadIndexReply => {
            vec![EtcdEntry { data: std::mem::take(&mut context), ..EtcdEntry::default() }]
        }
        _ => message.entries.iter().map(mixed::unwrap).collect::<Option<_>>()?,
    };
    let (from, to, snapshot) = (from.0, to.0, Bytes::new());
    Some(EtcdMessage {
        kind,
        to,
        from,
        term,
        log_term,
        index,
        entries,
        commit,
        snapshot,
        reject,
        reject_hint,
        context,
    })
}

/// Returns `None` for a message that Chainfire has no use for. The replica checks the rest.
pub fn from_etcd(mut message: EtcdMessage, settings: EtcdSettings) -> Option<PeerMessage> {
    let &(kind, _) = KINDS.iter().find(|(_, theirs)| *theirs == message.kind)?;
    if matches!(kind, Kind::ReadIndex | Kind::ReadIndexReply) {
        message.context = message.entries.pop()?.data;
    }
    let EtcdMessage { term, log_term, index, commit, reject, reject_hint, context, .. } = message;
    let entries = message.entries.into_iter().map(|entry| mixed::wrap(entry, settings));
    let (kind, entries) = (kind.into(), entries.collect::<Option<_>>()?);
    Some(PeerMessage {
        kind,
        term,
        log_term,
        index,
        entries,
        commit,
        reject,
        reject_hint,
        context,
        ..PeerMessage::default()
    })
}

/// Returns the frame that keeps a stream alive. It is addressed to nobody.
pub fn link_heartbeat() -> Bytes {
    frames(&[EtcdMessage { kind: MSG_HEARTBEAT, ..EtcdMessage::default() }])
}

/// Encodes messages for a stream, each after its length.
pub fn frames(messages: &[EtcdMessage]) -> Bytes {
    let mut frames = Vec::new();
    for message in messages {
        frames.put_u64(message.encoded_len() as u64);
        message.encode(&mut frames).expect("a vector grows as needed");
    }
    frames.into()
}

/// Reads one frame. Memory is taken only as its bytes arrive.
pub async fn read_frame(
    reader: &mut (impl AsyncRead + Unpin),
    limit: usize,
) -> io::Result<EtcdMessage> {
    let length = reader.read_u64().await?;
    if length > limit as u64 {
        return Err(io::Error::other(format!(
            "a message of {length} bytes exceeds the limit of {limit}"
        )));
    }
    let mut frame = Vec::with_capacity(length.min(1 << 20) as usize);
    if reader.take(length).read_to_end(&mut frame).await? as u64 != length {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(EtcdMessage::decode(Bytes::from(frame))?)
}

/// Returns a reader of a body, which fails once nothing has come for `silence_limit`.
pub fn reader_of<B>(body: B, silence_limit: Duration) -> impl AsyncRead + Unpin + Send
where
    B: Body<Data = Bytes, Error: std::error::Error + Send + Sync + 'static> + Send,
{
    let chunks = BodyDataStream::new(body).timeout(silence_limit);
    StreamReader::new(Box::pin(chunks.map(|chunk| chunk?.map_err(io::Error::other))))
}
