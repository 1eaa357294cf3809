//! Detects the requests that h2 rejects by itself.
//!
//! h2 does not tell its caller about them, so they are found by scanning the frames that it writes.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use h2::Reason;

use super::frame::{self, HEAD_BYTES, Head};

const ERROR_CODE_BYTES: usize = 4;

/// A scanner of the frames that a connection writes, however they are split into writes.
pub struct ResetScanner<'a> {
    /// The id of the last stream that h2 has passed to the server.
    last_accepted: &'a AtomicU32,
    /// The id of the last stream that was reported. h2 may both respond to a stream and reset it,
    /// which is one rejection.
    last_reported: u32,
    /// The header of the current frame, followed by the error code if it is RST_STREAM.
    start: [u8; HEAD_BYTES + ERROR_CODE_BYTES],
    filled: usize,
    /// The number of bytes that remain before the next frame, once `start` has been read.
    skipping: usize,
}

impl<'a> ResetScanner<'a> {
    pub fn new(last_accepted: &'a AtomicU32) -> Self {
        Self { last_accepted, last_reported: 0, start: Default::default(), filled: 0, skipping: 0 }
    }

    /// Calls `report` with the cause of each rejection in the next bytes of output.
    pub fn scan(&mut self, mut written: &[u8], mut report: impl FnMut(&'static str)) {
        while let Some(rest) = written.get(self.skipping..).filter(|rest| !rest.is_empty()) {
            let wanted = if self.filled < HEAD_BYTES { HEAD_BYTES } else { self.start.len() };
            let piece;
            (piece, written) = rest.split_at(rest.len().min(wanted - self.filled));
            self.start[self.filled..][..piece.len()].copy_from_slice(piece);
            (self.filled, self.skipping) = (self.filled + piece.len(), 0);

            let Some(head) = Head::parse(&self.start[..self.filled]) else { continue };
            if head.kind == frame::RST_STREAM && self.filled < self.start.len() {
                continue;
            }
            self.skipping = (HEAD_BYTES + head.length).saturating_sub(self.filled);
            self.filled = 0;
            if let Some(cause) = self.cause(head).filter(|_| head.stream_id != self.last_reported) {
                self.last_reported = head.stream_id;
                report(cause);
            }
        }
        self.skipping -= written.len();
    }

    fn cause(&self, head: Head) -> Option<&'static str> {
        match head.kind {
            // The only response that h2 sends by itself is 431, Request Header Fields Too Large.
            frame::HEADERS if head.stream_id > self.last_accepted.load(Relaxed) => {
                Some("http2: the request's headers are too large")
            }
            frame::RST_STREAM => match u32::from_be_bytes(*self.start.last_chunk()?).into() {
                Reason::PROTOCOL_ERROR => Some("http2: the request is malformed"),
                Reason::FLOW_CONTROL_ERROR => Some("http2: the request ignores flow control"),
                Reason::REFUSED_STREAM => {
                    Some("http2: the request exceeds --max-concurrent-streams")
                }
                // The other reasons end streams that the service or the client has cancelled.
                _ => None,
            },
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::frame::{HEADERS, RST_STREAM, frame};
    use super::*;

    fn reset(stream_id: u32, reason: Reason) -> Vec<u8> {
        frame(RST_STREAM, 0, stream_id, &u32::from(reason).to_be_bytes())
    }

    #[test]
    fn each_rejection_is_reported_once_however_the_output_is_cut() {
        let output = [
            frame(HEADERS, 0, 1, b"ours"),
            frame(0, 0, 1, &reset(1, Reason::PROTOCOL_ERROR)),
            frame(0, 0, 1, &[]),
            reset(1, Reason::CANCEL),
            reset(3, Reason::PROTOCOL_ERROR),
            frame(HEADERS, 0, 5, b"431"),
            reset(5, Reason::PROTOCOL_ERROR),
        ]
        .concat();
        for size in 1..=output.len() {
            let (last_accepted, mut causes) = (AtomicU32::new(1), Vec::new());
            let mut scanner = ResetScanner::new(&last_accepted);
            for piece in output.chunks(size) {
                scanner.scan(piece, |cause| causes.push(cause));
            }
            assert_eq!(
                causes,
                ["http2: the request is malformed", "http2: the request's headers are too large"],
                "in pieces of {size}"
            );
        }
    }
}
