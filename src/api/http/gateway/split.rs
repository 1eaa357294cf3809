//! Cuts a stream of bytes into the JSON objects that follow each other in it.

use bytes::{Buf, Bytes, BytesMut};
use futures_util::{Stream, TryStreamExt, stream};
use tonic::Status;

use super::error;

/// Yields the objects in `chunks`, and refuses one of more than `limit` bytes. It does not check
/// that they are valid JSON.
pub fn objects(
    chunks: impl Stream<Item = Result<Bytes, Status>> + Unpin,
    limit: usize,
) -> impl Stream<Item = Result<Bytes, Status>> {
    stream::try_unfold(
        (chunks, Splitter::default()),
        move |(mut chunks, mut splitter)| async move {
            loop {
                let object = splitter.next()?;
                if object.as_ref().map_or(splitter.pending.len(), Bytes::len) > limit {
                    return Err(error::too_large(limit));
                }
                if let Some(object) = object {
                    return Ok(Some((object, (chunks, splitter))));
                }
                match chunks.try_next().await? {
                    Some(chunk) => splitter.pending.extend_from_slice(&chunk),
                    None if splitter.pending.is_empty() => return Ok(None),
                    None => return Err(error::bad_json("it ends inside an object")),
                }
            }
        },
    )
}

/// Finds where an object ends. It looks at each byte once, however small the client's chunks are.
#[derive(Default)]
struct Splitter {
    pending: BytesMut,
    scanned: usize,
    depth: usize,
    in_string: bool,
    after_backslash: bool,
}

impl Splitter {
    fn next(&mut self) -> Result<Option<Bytes>, Status> {
        if self.scanned == 0 {
            self.pending.advance(self.pending.len() - self.pending.trim_ascii_start().len());
            if self.pending.first().is_some_and(|&first| first != b'{') {
                return Err(error::bad_json("expected an object"));
            }
        }
        while let Some(&byte) = self.pending.get(self.scanned) {
            self.scanned += 1;
            match byte {
                _ if self.after_backslash => self.after_backslash = false,
                b'"' => self.in_string = !self.in_string,
                _ if self.in_string => self.after_backslash = byte == b'\\',
                b'{' => self.depth += 1,
                b'}' => self.depth -= 1,
                _ => {}
            }
            if self.depth == 0 {
                return Ok(Some(self.pending.split_to(std::mem::take(&mut self.scanned)).freeze()));
            }
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tonic::Code;

    use super::*;

    fn split(text: &str, chunk_size: usize) -> Result<Vec<Bytes>, Code> {
        let chunks = text.as_bytes().chunks(chunk_size).map(Bytes::copy_from_slice).map(Ok);
        let all = objects(stream::iter(chunks), 20).try_collect();
        all.now_or_never().unwrap().map_err(|status| status.code())
    }

    #[test]
    fn objects_are_found_wherever_the_chunks_end() {
        let expected = [r#"{"a":{"b":[{}]}}"#, r#"{"}\"{":"\\"}"#, "{}"];
        let text = format!(" {}\r\n{}{}{}", expected[0], expected[1], " ".repeat(30), expected[2]);
        for size in 1..=text.len() {
            assert_eq!(split(&text, size).unwrap(), expected, "in chunks of {size}");
        }
    }

    #[test]
    fn anything_else_is_refused() {
        for size in [1, 100] {
            for text in ["}", "[]", "{} x", r#"{"a":"}"#] {
                assert_eq!(split(text, size), Err(Code::InvalidArgument), "{text}");
            }
            for text in [r#"{"a":"012345678901234"}"#, &"{".repeat(21)] {
                assert_eq!(split(text, size), Err(Code::ResourceExhausted), "{text}");
            }
        }
    }
}
