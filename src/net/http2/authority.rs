//! Repairs requests whose `:authority` is not a valid URI authority.
//!
//! etcd never reads that field, so its clients put a list of endpoints or a socket's path there,
//! and h2 resets such streams. [`AuthorityRepair`] sits between the socket and h2, and scans a
//! connection's first header block. If that block needs no repair, the rest of the connection
//! passes through unscanned. Otherwise every header block is repaired. No other frame is changed.
//!
//! This module rejects nothing. At the first malformed frame it stops scanning, and h2 decides
//! what to do.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, ReadBuf};

use super::frame::{self, HEAD_BYTES, Head, MAX_PAYLOAD_BYTES};
use super::hpack;

/// The limit on the frames of one header block. It is more than h2 accepts.
const MAX_FRAMES_PER_BLOCK: usize = 128;
/// The length of the priority fields in a HEADERS frame that has the PRIORITY flag. h2 ignores
/// them.
const PRIORITY_BYTES: usize = 5;

/// A reader of the frames that follow a client's preface, which repairs their authority.
pub struct AuthorityRepair<R> {
    reader: R,
    /// The scanner, or `None` once the rest of the connection passes through unchanged.
    scanner: Option<Scanner>,
    /// The scanner's output that h2 has not read yet.
    output: BytesMut,
}

impl<R> AuthorityRepair<R> {
    pub fn new(reader: R) -> Self {
        Self { reader, scanner: Some(Scanner::default()), output: BytesMut::new() }
    }
}

impl<R: AsyncRead + Unpin> AsyncRead for AuthorityRepair<R> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let Self { reader, scanner, output } = self.get_mut();
        let start = buffer.filled().len();
        while output.is_empty() {
            ready!(Pin::new(&mut *reader).poll_read(context, buffer))?;
            let input = &buffer.filled()[start..];
            let Some(scanning) = scanner.as_mut().filter(|_| !input.is_empty()) else {
                return Poll::Ready(Ok(()));
            };
            scanning.input.extend_from_slice(input);
            buffer.set_filled(start);
            if scanning.scan(output).is_err() {
                output.extend_from_slice(&scanning.input);
                *scanner = None;
            }
        }
        let length = output.len().min(buffer.remaining());
        buffer.put_slice(&output[..length]);
        output.advance(length);
        if output.is_empty() {
            // An idle connection keeps no buffer.
            *output = BytesMut::new();
        }
        Poll::Ready(Ok(()))
    }
}

#[derive(Default)]
struct Scanner {
    /// The bytes that have been read and not yet passed on.
    input: BytesMut,
    /// The number of further bytes that belong to a frame that passes unchanged.
    passing: usize,
    has_repaired: bool,
}

/// The signal to stop scanning, because the connection needs no repair or is malformed.
struct PassThrough;

/// A HEADERS frame, with the CONTINUATION frames that follow it.
struct HeaderBlock {
    head: Head,
    fields: Vec<u8>,
    /// The total length of the block's frames.
    wire_bytes: usize,
}

impl Scanner {
    /// Moves the input to `output`, repairing header blocks on the way. An incomplete frame header
    /// or header block stays in the input.
    fn scan(&mut self, output: &mut BytesMut) -> Result<(), PassThrough> {
        loop {
            let passed = self.passing.min(self.input.len());
            output.extend_from_slice(&self.input[..passed]);
            self.input.advance(passed);
            self.passing -= passed;

            let Some(head) = Head::parse(&self.input) else { return Ok(()) };
            if head.kind != frame::HEADERS {
                self.passing = HEAD_BYTES + head.length;
                continue;
            }
            let Some(block) = HeaderBlock::parse(head, &self.input)? else { return Ok(()) };
            match hpack::repair_authority(&block.fields) {
                Some(fields) => {
                    self.input.advance(block.wire_bytes);
                    HeaderBlock { fields, ..block }.write(output);
                    self.has_repaired = true;
                }
                None if self.has_repaired => self.passing = block.wire_bytes,
                None => return Err(PassThrough),
            }
        }
    }
}

impl HeaderBlock {
    /// Parses the block at the start of `input`. It returns `None` if the block is still
    /// incomplete.
    fn parse(head: Head, input: &[u8]) -> Result<Option<Self>, PassThrough> {
        let (mut fragments, mut rest) = (Vec::new(), input);
        while let Some(next) = Head::parse(rest) {
            let kind = if fragments.is_empty() { frame::HEADERS } else { frame::CONTINUATION };
            if (next.kind, next.stream_id) != (kind, head.stream_id)
                || next.length > MAX_PAYLOAD_BYTES
                || fragments.len() == MAX_FRAMES_PER_BLOCK
            {
                return Err(PassThrough);
            }
            let Some((payload, after)) = rest[HEAD_BYTES..].split_at_checked(next.length) else {
                break;
            };
            fragments.push(match kind {
                frame::HEADERS => first_fragment(head, payload).ok_or(PassThrough)?,
                _ => payload,
            });
            rest = after;
            if next.has(frame::END_HEADERS) {
                let wire_bytes = input.len() - rest.len();
                return Ok(Some(Self { head, fields: fragments.concat(), wire_bytes }));
            }
        }
        Ok(None)
    }

    /// Writes the block without padding or priority.
    fn write(&self, output: &mut BytesMut) {
        let mut head = Head { flags: self.head.flags & frame::END_STREAM, ..self.head };
        let mut fragments = self.fields.chunks(MAX_PAYLOAD_BYTES);
        while let Some(fragment) = fragments.next() {
            if fragments.len() == 0 {
                head.flags |= frame::END_HEADERS;
            }
            Head { length: fragment.len(), ..head }.write(output);
            output.extend_from_slice(fragment);
            head = Head { kind: frame::CONTINUATION, flags: 0, ..head };
        }
    }
}

/// Returns the part of a HEADERS frame's payload that holds header fields.
fn first_fragment(head: Head, mut payload: &[u8]) -> Option<&[u8]> {
    if head.has(frame::PADDED) {
        let (&padding, rest) = payload.split_first()?;
        payload = &rest[..rest.len().checked_sub(padding.into())?];
    }
    payload.get(if head.has(frame::PRIORITY) { PRIORITY_BYTES } else { 0 }..)
}

/// Returns what h2 would read if `frames` arrived in pieces of `piece_bytes`.
#[cfg(any(test, fuzzing))]
pub fn repair_frames(frames: &[u8], piece_bytes: usize) -> Vec<u8> {
    use futures_util::{FutureExt, stream};
    use tokio::io::AsyncReadExt;

    let pieces = stream::iter(frames.chunks(piece_bytes).map(io::Result::Ok));
    let mut repair = AuthorityRepair::new(tokio_util::io::StreamReader::new(pieces));
    let mut output = Vec::new();
    repair.read_to_end(&mut output).now_or_never().expect("nothing waits").expect("nothing fails");
    output
}

#[cfg(test)]
mod tests {
    use super::frame::{CONTINUATION, END_HEADERS, END_STREAM, HEADERS, PADDED, PRIORITY, frame};
    use super::*;

    const DATA: u8 = 0x0;
    const SETTINGS: u8 = 0x4;
    const INVALID: &[u8] = b"\x83\x01\x07a:1,b:2\x86";
    const REPAIRED: &[u8] = b"\x83\x01\x07-------\x86";
    const VALID: &[u8] = b"\x83\x01\x03a:1\x86";

    #[track_caller]
    fn assert_becomes(input: &[Vec<u8>], expected: &[Vec<u8>]) {
        for piece_bytes in (1..40).chain([usize::MAX]) {
            let output = repair_frames(&input.concat(), piece_bytes);
            assert!(output == expected.concat(), "in pieces of {piece_bytes}: {output:x?}");
        }
    }

    #[test]
    fn every_block_is_repaired_once_the_first_has_been() {
        let frames = |fields| {
            [
                frame(SETTINGS, 0, 0, &[]),
                frame(HEADERS, END_HEADERS, 1, fields),
                frame(DATA, 0, 1, &frame(HEADERS, END_HEADERS, 1, INVALID)),
                frame(HEADERS, END_HEADERS, 3, VALID),
                frame(HEADERS, END_HEADERS | END_STREAM, 5, fields),
            ]
        };
        assert_becomes(&frames(INVALID), &frames(REPAIRED));
    }

    #[test]
    fn nothing_is_examined_after_a_valid_first_block() {
        let frames =
            [frame(HEADERS, END_HEADERS, 1, VALID), frame(HEADERS, END_HEADERS, 3, INVALID)];
        assert_becomes(&frames, &frames);
    }

    #[test]
    fn a_block_may_have_padding_priority_and_continuations() {
        let first = [&[2][..], &[0; PRIORITY_BYTES], &INVALID[..5], &[0, 0]].concat();
        let input = [
            frame(HEADERS, PADDED | PRIORITY | END_STREAM, 1, &first),
            frame(CONTINUATION, 0, 1, &[]),
            frame(CONTINUATION, END_HEADERS, 1, &INVALID[5..]),
        ];
        assert_becomes(&input, &[frame(HEADERS, END_HEADERS | END_STREAM, 1, REPAIRED)]);
    }

    #[test]
    fn a_block_that_outgrows_its_frame_gets_a_continuation() {
        let fields = [vec![0x81], vec![0x86; MAX_PAYLOAD_BYTES - 1]].concat();
        let repaired = [b"\x01\x01-", &fields[1..]].concat();
        let (first, second) = repaired.split_at(MAX_PAYLOAD_BYTES);
        assert_becomes(
            &[frame(HEADERS, END_HEADERS, 1, &fields)],
            &[frame(HEADERS, 0, 1, first), frame(CONTINUATION, END_HEADERS, 1, second)],
        );
    }

    #[test]
    fn malformed_frames_are_left_to_h2() {
        let unfinished = frame(HEADERS, 0, 1, INVALID);
        for frames in [
            vec![unfinished.clone(), frame(DATA, 0, 1, b"x")],
            vec![unfinished.clone(), frame(CONTINUATION, END_HEADERS, 3, &[])],
            vec![unfinished, frame(CONTINUATION, 0, 1, &[]).repeat(MAX_FRAMES_PER_BLOCK)],
            vec![frame(HEADERS, END_HEADERS | PADDED, 1, &[9, 0x81])],
            vec![frame(HEADERS, END_HEADERS, 1, &[0x81; MAX_PAYLOAD_BYTES + 1])],
            vec![frame(HEADERS, END_HEADERS, 1, b"\x01\x7fa:1,b:2")],
        ] {
            assert_becomes(&frames, &frames);
        }
    }
}
