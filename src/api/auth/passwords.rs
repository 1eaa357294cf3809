//! Hashes and checks passwords. bcrypt is slow on purpose, so it may use only part of the machine.

use std::sync::Arc;

use bytes::Bytes;
use tonic::Status;
use tracing::warn;

use crate::api::pool::FairPool;

const DEFAULT_COST: u32 = 10;
/// bcrypt ignores the bytes of a password beyond this length.
const MAX_PASSWORD_BYTES: usize = 72;
/// Half the cores may hash at once, up to this many. Reads need the other blocking threads.
const MAX_THREADS: usize = 8;

pub struct Passwords {
    cost: u32,
    pool: Arc<FairPool>,
}

impl Passwords {
    pub fn new(mut cost: u32, cores: usize) -> Self {
        if !(4..=31).contains(&cost) {
            warn!(given = cost, used = DEFAULT_COST, "--bcrypt-cost is not from 4 to 31");
            cost = DEFAULT_COST;
        }

        let threads = (cores / 2).clamp(1, MAX_THREADS);
        Self { cost, pool: FairPool::new(threads, threads) }
    }

    pub async fn hash(&self, password: String) -> Result<Bytes, Status> {
        if password.len() > MAX_PASSWORD_BYTES {
            return Err(Status::unknown("bcrypt: password length exceeds 72 bytes"));
        }
        let cost = self.cost;
        match self.pool.run(move || bcrypt::hash_with_result(password, cost)).await? {
            Ok(hash) => Ok(hash.format_for_version(bcrypt::Version::TwoA).into()),
            Err(error) => Err(Status::internal(format!("chainfire: cannot hash: {error}"))),
        }
    }

    /// No password matches a hash that is malformed.
    pub async fn matches(&self, password: &str, hash: Bytes) -> Result<bool, Status> {
        let password: Vec<u8> = password.bytes().take(MAX_PASSWORD_BYTES).collect();
        let verify = move || {
            str::from_utf8(&hash).is_ok_and(|hash| bcrypt::verify(password, hash).unwrap_or(false))
        };
        Ok(self.pool.run(verify).await?)
    }
}
