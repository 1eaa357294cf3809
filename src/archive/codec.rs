//! The framing of an archive's objects: a version, compression, optional encryption and a checksum.

use std::path::Path;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::hmac;
use bytes::{Buf, BufMut, Bytes};

use super::error::{Error, Result};
use crate::key_file::read_key;

const MAGIC: &[u8] = b"chainfire archive\n";
const FORMAT: u8 = 1;
const FINGERPRINT_BYTES: usize = 8;
const SALT_BYTES: usize = 16;
/// The fastest level, since this runs for every write.
const ZSTD_LEVEL: i32 = 1;
/// The bound on an object's content. It is above the largest entry or row.
const MAX_CONTENT_BYTES: usize = 1 << 30;

#[derive(Clone, Default)]
pub struct Codec {
    key: Option<hmac::Key>,
}

impl Codec {
    pub fn new(key_file: Option<&Path>) -> Result<Self> {
        let read = |path: &Path| read_key(path).map_err(|error| Error::KeyFile(path.into(), error));
        let secret = key_file.map(read).transpose()?;
        Ok(Self { key: secret.map(|secret| hmac::Key::new(hmac::HMAC_SHA256, &secret)) })
    }

    /// The object's name is part of what is checked, so the result is valid under no other name.
    pub fn seal(&self, name: &str, content: &[u8]) -> Result<Bytes> {
        let mut payload = zstd::bulk::compress(content, ZSTD_LEVEL)?;
        let mut object = [MAGIC, &[FORMAT, self.key.is_some().into()]].concat();
        if let Some(key) = &self.key {
            let salt: [u8; SALT_BYTES] = rand::random();
            object.extend(fingerprint(key).into_iter().chain(salt));
            let sealed =
                cipher(key, &salt).seal_in_place_append_tag(nonce(), Aad::from(name), &mut payload);
            sealed.expect("an object is far below the cipher's limit");
        }
        object.extend(payload);
        object.put_u32_le(checksum(name, &object));
        Ok(object.into())
    }

    pub fn open(&self, name: &str, object: &[u8]) -> Result<Bytes> {
        let damaged = |reason| Error::Damaged { name: name.into(), reason };
        let Some(&[format, is_encrypted, ..]) = object.strip_prefix(MAGIC) else {
            return Err(damaged("it is not part of a Chainfire archive"));
        };
        if format != FORMAT {
            return Err(Error::UnknownFormat { name: name.into(), found: format });
        }
        let (checked, mut stored) = object.split_at(object.len() - size_of::<u32>());
        let payload = checked
            .get(MAGIC.len() + 2..)
            .filter(|_| stored.get_u32_le() == checksum(name, checked));
        let payload = payload.ok_or_else(|| {
            damaged("it fails its checksum, so it was changed, cut short or renamed")
        })?;
        let decrypted;
        let compressed = match (&self.key, is_encrypted != 0) {
            (None, false) => payload,
            (None, true) => {
                return Err(Error::WrongKey("is encrypted; give its --archive-key-file"));
            }
            (Some(_), false) => {
                return Err(Error::WrongKey("is not encrypted, but a key was given"));
            }
            (Some(key), true) => {
                let payload = payload.strip_prefix(&fingerprint(key));
                let payload = payload.ok_or(Error::WrongKey("is encrypted with another key"))?;
                decrypted =
                    decrypt(key, name, payload).ok_or_else(|| damaged("it fails to decrypt"))?;
                &decrypted
            }
        };
        let length = zstd::zstd_safe::get_frame_content_size(compressed).ok().flatten();
        let length = length.filter(|&length| length <= MAX_CONTENT_BYTES as u64);
        let content =
            length.and_then(|length| zstd::bulk::decompress(compressed, length as usize).ok());
        content.map(Bytes::from).ok_or_else(|| damaged("it fails to decompress"))
    }
}

fn decrypt(key: &hmac::Key, name: &str, payload: &[u8]) -> Option<Vec<u8>> {
    let (salt, sealed) = payload.split_at_checked(SALT_BYTES)?;
    let mut buffer = sealed.to_vec();
    let length = cipher(key, salt).open_in_place(nonce(), Aad::from(name), &mut buffer).ok()?.len();
    buffer.truncate(length);
    Some(buffer)
}

/// Each object has a key of its own, which its random salt gives.
fn cipher(key: &hmac::Key, salt: &[u8]) -> LessSafeKey {
    let derived = hmac::sign(key, &[b"object key", salt].concat());
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, derived.as_ref()).expect("both have 256 bits"))
}

/// No key encrypts twice, so the nonce can be fixed.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; _])
}

/// Tells a wrong key from a damaged object.
fn fingerprint(key: &hmac::Key) -> [u8; FINGERPRINT_BYTES] {
    *hmac::sign(key, b"fingerprint").as_ref().first_chunk().expect("the tag is longer")
}

fn checksum(name: &str, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(name.as_bytes());
    hasher.update(bytes);
    hasher.finalize()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keyed(secret: &[u8]) -> Codec {
        Codec { key: Some(hmac::Key::new(hmac::HMAC_SHA256, secret)) }
    }

    #[test]
    fn every_changed_byte_every_cut_and_another_name_are_refused() {
        for codec in [Codec::default(), keyed(b"k")] {
            let object = codec.seal("a", b"some content").unwrap();
            assert_eq!(codec.open("a", &object).unwrap(), "some content");
            assert!(codec.open("b", &object).is_err());
            for at in 0..object.len() {
                let mut changed = object.to_vec();
                changed[at] ^= 1;
                assert!(
                    codec.open("a", &changed).is_err() && codec.open("a", &object[..at]).is_err()
                );
            }
        }
    }

    #[test]
    fn only_the_same_key_opens_an_object() {
        let (plain, encrypted) = (Codec::default(), keyed(b"k"));
        let object = encrypted.seal("a", b"some content").unwrap();
        assert!(!object.windows(7).any(|window| window == b"content"));
        for refused in [
            plain.open("a", &object),
            keyed(b"l").open("a", &object),
            encrypted.open("a", &plain.seal("a", b"").unwrap()),
        ] {
            assert!(matches!(refused, Err(Error::WrongKey(_))), "{refused:?}");
        }
    }
}
