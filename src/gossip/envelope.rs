//! Encrypts and authenticates gossip packets, with a key that is specific to one cluster.
//!
//! The cipher is AES-256-GCM-SIV. A thousand nodes that draw random nonces would exceed the safe
//! usage limit of a plain GCM key within days.

use std::time::Duration;

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::hmac;
use chainfire_proto::internal::GossipPacket;
use prost::Message;

const VERSION: u8 = 1;
/// The bytes that sealing adds to a packet: the version, the nonce, the time and the tag.
pub const OVERHEAD: usize = 1 + NONCE_LEN + 8 + 16;
/// The greatest accepted difference between a packet's time and the receiver's. A packet outside it
/// may be a replay.
const MAX_CLOCK_SKEW: Duration = Duration::from_secs(60);

pub struct Envelope(LessSafeKey);

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Rejection {
    #[error("it is not gossip of a version that this release knows")]
    Foreign,
    #[error("it is damaged, or was sealed with another key or for another cluster")]
    Unauthentic,
    #[error("it was replayed, or its sender's clock differs from ours by over a minute")]
    Stale,
}

impl Envelope {
    pub fn new(secret: &[u8], cluster: &str) -> Self {
        let secret = hmac::Key::new(hmac::HMAC_SHA256, secret);
        let key = hmac::sign(&secret, format!("chainfire gossip {VERSION} {cluster}").as_bytes());
        let key = UnboundKey::new(&AES_256_GCM_SIV, key.as_ref()).expect("both are 32 bytes long");
        Self(LessSafeKey::new(key))
    }

    /// Encrypts a packet. `now` is the time since the Unix epoch.
    pub fn seal(&self, packet: &GossipPacket, now: Duration) -> Vec<u8> {
        let nonce: [u8; NONCE_LEN] = rand::random();
        let mut body = Vec::with_capacity(OVERHEAD + packet.encoded_len());
        body.extend(now.as_secs().to_le_bytes());
        packet.encode(&mut body).expect("a Vec grows as needed");
        self.0
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut body)
            .expect("it is far shorter than the cipher's limit");
        [&[VERSION][..], &nonce, &body].concat()
    }

    pub fn open(&self, datagram: &mut [u8], now: Duration) -> Result<GossipPacket, Rejection> {
        let [VERSION, rest @ ..] = datagram else { return Err(Rejection::Foreign) };
        let (nonce, body) = rest.split_first_chunk_mut().ok_or(Rejection::Foreign)?;
        let body = self.0.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::empty(), body);
        let body = body.map_err(|_| Rejection::Unauthentic)?;
        let (sent_at, packet) = body.split_first_chunk().ok_or(Rejection::Foreign)?;
        if now.abs_diff(Duration::from_secs(u64::from_le_bytes(*sent_at))) > MAX_CLOCK_SKEW {
            return Err(Rejection::Stale);
        }
        GossipPacket::decode(packet).map_err(|_| Rejection::Foreign)
    }
}

#[cfg(test)]
mod tests {
    use chainfire_proto::internal::gossip_packet::Kind;

    use super::*;

    #[test]
    fn only_a_whole_fresh_packet_of_this_key_and_cluster_opens() {
        let packet = GossipPacket { kind: Some(Kind::Swim("in plain sight".into())) };
        let (ours, now) = (Envelope::new(b"key", "one"), Duration::from_secs(1000));
        let sealed = ours.seal(&packet, now);
        assert_eq!(sealed.len(), OVERHEAD + packet.encoded_len());
        assert!(!sealed.windows(5).any(|bytes| bytes == b"plain"));
        assert_eq!(ours.open(&mut sealed.clone(), now + MAX_CLOCK_SKEW), Ok(packet));

        assert_eq!(ours.open(&mut sealed.clone(), now + 2 * MAX_CLOCK_SKEW), Err(Rejection::Stale));
        for theirs in [Envelope::new(b"other", "one"), Envelope::new(b"key", "two")] {
            assert_eq!(theirs.open(&mut sealed.clone(), now), Err(Rejection::Unauthentic));
        }
        for nth in 0..sealed.len() {
            let mut damaged = sealed.clone();
            assert!(ours.open(&mut damaged.clone()[..nth], now).is_err());
            damaged[nth] ^= 1;
            assert!(ours.open(&mut damaged, now).is_err());
        }
    }
}
