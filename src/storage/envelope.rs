//! The header at the start of a file, which holds its kind, its format version, a message and a
//! checksum.

use std::path::Path;

use bytes::{Buf, BufMut};
use prost::Message;

use super::{Error, FORMAT, Result};

pub type Magic = [u8; 16];

pub fn seal(magic: &Magic, message: &impl Message) -> Vec<u8> {
    let mut bytes = magic.to_vec();
    bytes.put_u32_le(FORMAT);
    bytes.put_u32_le(message.encoded_len() as u32);
    bytes.extend(message.encode_to_vec());
    bytes.put_u32_le(crc32fast::hash(&bytes));
    bytes
}

/// Reads the envelope at the start of `bytes`, which come from `path`.
pub fn open<M: Message + Default>(magic: &Magic, bytes: &[u8], path: &Path) -> Result<M> {
    let damaged = |detail| Error::damaged(path, detail);
    let rest = bytes.strip_prefix(magic).ok_or_else(|| damaged("its header is not Chainfire's"))?;
    let (version, body, checksum) =
        split(rest).ok_or_else(|| damaged("its header is cut short"))?;
    if version != FORMAT {
        return Err(Error::UnknownFormat { path: path.to_owned(), found: version });
    }
    if crc32fast::hash(&bytes[..magic.len() + 8 + body.len()]) != checksum {
        return Err(damaged("its header fails its checksum"));
    }
    M::decode(body).map_err(|error| Error::damaged(path, error))
}

fn split(mut bytes: &[u8]) -> Option<(u32, &[u8], u32)> {
    let version = bytes.try_get_u32_le().ok()?;
    let length = bytes.try_get_u32_le().ok()?;
    let (body, mut rest) = bytes.split_at_checked(length as usize)?;
    Some((version, body, rest.try_get_u32_le().ok()?))
}
