//! Reads a ClientHello, and hides a server name in it that rustls would refuse.
//!
//! Go accepts any bytes as a server name, and clients of etcd send names such as `localhost:2379`
//! and `[2001`. rustls 0.23 ends the handshake unless the name is a host name or an address. A
//! member has no use for the name, so an irregular name is hidden by giving its extension a number
//! that rustls does not know. Only those two bytes change, and [`restore`] changes them back for
//! the transcript hash.

use std::borrow::Cow;
use std::io;

use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncReadExt};

const CHANGE_CIPHER_SPEC: u8 = 20;
const HANDSHAKE: u8 = 22;
const CLIENT_HELLO: u8 = 1;
const SERVER_NAME: [u8; 2] = [0, 0];
/// The extension number of a hidden name. It is one of those reserved for private use.
const HIDDEN_SERVER_NAME: [u8; 2] = [0xff, 0xcf];

const MAX_RECORD_BYTES: usize = 1 << 14;
/// The size limit that both Go and rustls put on a handshake message, including its header.
const MAX_MESSAGE_BYTES: usize = 4 + 0xffff;

/// A ClientHello message, reassembled from its records. rustls checks whether it is well formed.
pub struct ClientHello(Vec<u8>);

impl ClientHello {
    /// Reads the message, and no byte beyond the record in which it ends.
    pub async fn read(socket: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        Self::read_records(socket, false).await
    }

    /// Reads the ClientHello that follows a HelloRetryRequest. A ChangeCipherSpec record may
    /// precede it.
    pub(crate) async fn read_second(socket: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        Self::read_records(socket, true).await
    }

    async fn read_records(
        socket: &mut (impl AsyncRead + Unpin),
        mut may_change_cipher_spec: bool,
    ) -> io::Result<Self> {
        let refuse = |text| Err(io::Error::new(io::ErrorKind::InvalidData, text));
        let mut message = Vec::new();
        loop {
            match message_length(&message) {
                Some(length) if length <= message.len() => return Ok(Self(message)),
                Some(length) if length > MAX_MESSAGE_BYTES => {
                    return refuse("tls: the ClientHello is larger than 64 KiB");
                }
                _ => {}
            }
            let mut header = [0; 5];
            socket.read_exact(&mut header).await?;
            match (header[0], header[1], number(&header[3..])) {
                (HANDSHAKE, 3, length @ 1..=MAX_RECORD_BYTES) => {
                    let start = message.len();
                    message.resize(start + length, 0);
                    socket.read_exact(&mut message[start..]).await?;
                }
                (CHANGE_CIPHER_SPEC, 3, 1) if may_change_cipher_spec => {
                    socket.read_u8().await?;
                }
                _ => return refuse("tls: first record does not look like a TLS handshake"),
            }
            may_change_cipher_spec = false;
        }
    }

    /// Hides the server name if rustls would refuse it and Go would not. Returns whether it did.
    pub(crate) fn hide_irregular_name(&mut self) -> bool {
        const HOST_NAME: u8 = 0;

        let is_irregular = |extension: &[u8]| {
            let (&kind, entry) = Reader(extension).vector(2)?.split_first()?;
            let name = Reader(entry).vector(2).filter(|name| name.len() + 2 == entry.len())?;
            Some(!name.is_empty() && (kind != HOST_NAME || ServerName::try_from(name).is_err()))
        };
        match find_extension(&self.0, SERVER_NAME) {
            Some((at, extension)) if is_irregular(extension) == Some(true) => {
                self.0[at..at + 2].copy_from_slice(&HIDDEN_SERVER_NAME);
                true
            }
            _ => false,
        }
    }

    pub(crate) fn to_records(&self) -> Vec<u8> {
        let mut records = Vec::new();
        for fragment in self.0.chunks(MAX_RECORD_BYTES) {
            records.extend([HANDSHAKE, 3, 3]);
            records.extend((fragment.len() as u16).to_be_bytes());
            records.extend(fragment);
        }
        records
    }
}

/// Returns the handshake messages as the client sent them. They differ from `messages` only if the
/// first is a ClientHello with a hidden name.
pub fn restore(messages: &[u8]) -> Cow<'_, [u8]> {
    let mut restored = Cow::Borrowed(messages);
    if let Some((at, _)) = find_extension(messages, HIDDEN_SERVER_NAME) {
        restored.to_mut()[at..at + 2].copy_from_slice(&SERVER_NAME);
    }
    restored
}

/// The offset of an extension in the ClientHello at the start of `messages`, and its content.
fn find_extension(messages: &[u8], wanted: [u8; 2]) -> Option<(usize, &[u8])> {
    const HEADER_VERSION_AND_RANDOM: usize = 4 + 2 + 32;

    let hello =
        messages.get(..message_length(messages)?).filter(|message| message[0] == CLIENT_HELLO)?;
    let mut fields = Reader(hello.get(HEADER_VERSION_AND_RANDOM..)?);
    let (_session, _suites, _compression) =
        (fields.vector(1)?, fields.vector(2)?, fields.vector(1)?);
    let mut extensions = Reader(fields.vector(2).filter(|_| fields.0.is_empty())?);
    loop {
        let at = hello.len() - extensions.0.len();
        let (kind, content) = (extensions.take(2)?, extensions.vector(2)?);
        if kind == wanted {
            return Some((at, content));
        }
    }
}

/// The length of the first handshake message, with its header.
fn message_length(messages: &[u8]) -> Option<usize> {
    Some(4 + number(messages.get(1..4)?))
}

fn number(big_endian: &[u8]) -> usize {
    big_endian.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte))
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    /// Takes a length of `width` bytes, and then that many bytes.
    fn vector(&mut self, width: usize) -> Option<&'a [u8]> {
        let length = number(self.take(width)?);
        self.take(length)
    }
}
