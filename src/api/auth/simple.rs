//! Simple tokens: a random secret, a dot, and the index of the log entry that issued the token.
//!
//! The replicated state records each token's user and the digest of its secret. As in etcd, each
//! member tracks for itself how long a token has gone unused.

use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use bytes::Bytes;
use chainfire_proto::internal::{Caller, TokenRow};
use quick_cache::sync::Cache;
use rand::Rng;
use rand::distributions::Alphanumeric;
use rand::rngs::OsRng;

use crate::store::{MAX_TOKENS, View};

/// This many letters hold at least 128 random bits.
const SECRET_LETTERS: usize = 23;

pub struct SimpleTokens {
    ttl_seconds: u64,
    /// When each token was last used, in seconds since 1970, by the token's index. A token that is
    /// missing here counts as last used when it was issued.
    last_used: Cache<u64, u64>,
}

pub struct SimpleToken<'a> {
    pub secret: &'a str,
    pub index: u64,
}

impl SimpleTokens {
    pub fn new(ttl_seconds: u64) -> Self {
        Self { ttl_seconds, last_used: Cache::new(MAX_TOKENS) }
    }

    /// Returns a new secret, and the row by which members will recognise it.
    pub fn generate(user: String, now: Duration) -> (String, TokenRow) {
        let letters = OsRng.sample_iter(Alphanumeric).filter(u8::is_ascii_alphabetic);
        let secret: String = letters.take(SECRET_LETTERS).map(char::from).collect();
        let digest = Bytes::copy_from_slice(digest(&SHA256, secret.as_bytes()).as_ref());
        (secret, TokenRow { user, digest, issued_at: now.as_secs() })
    }

    /// Returns the token's user if the token is valid, and records that it was used.
    pub fn verify(&self, token: &SimpleToken, view: &View, now: Duration) -> Option<Caller> {
        let (row, now) = (view.auth.token(token.index)?, now.as_secs());
        let last_used = self.last_used.get(&token.index).unwrap_or(row.issued_at);
        // Only digests are compared, so the timing reveals nothing about the secret.
        if row.digest != digest(&SHA256, token.secret.as_bytes()).as_ref()
            || now.saturating_sub(last_used) > self.ttl_seconds
        {
            return None;
        }
        if now > last_used {
            self.last_used.insert(token.index, now);
        }
        Some(Caller { user: row.user.clone(), auth_revision: view.auth.revision() })
    }
}

impl<'a> SimpleToken<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (secret, index) = text.split_once('.')?;
        Some(Self { secret, index: index.parse().ok()? })
    }

    pub fn text(&self) -> String {
        format!("{}.{}", self.secret, self.index)
    }
}
