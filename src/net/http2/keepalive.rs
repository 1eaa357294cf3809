//! Detects a client that has vanished, by pinging a connection that has been silent.

use std::future::pending;
use std::pin::pin;

use h2::{Ping, PingPong};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::net::connection::ServeOptions;

pub struct Keepalive {
    options: ServeOptions,
    last_read: Mutex<Instant>,
}

impl Keepalive {
    pub fn new(options: ServeOptions) -> Self {
        Self { options, last_read: Mutex::new(Instant::now()) }
    }

    pub fn record_read(&self) {
        *self.last_read.lock() = Instant::now();
    }

    /// Returns once nothing at all has been read for the whole timeout after a ping.
    pub async fn until_unresponsive(&self, mut pings: PingPong) {
        let ServeOptions { ping_interval: Some(interval), ping_timeout, .. } = self.options else {
            return pending().await;
        };
        let silence = || self.last_read.lock().elapsed();
        loop {
            while let Some(rest) = interval.checked_sub(silence()).filter(|rest| !rest.is_zero()) {
                sleep(rest).await;
            }
            let mut pong = pin!(pings.ping(Ping::opaque()));
            loop {
                match timeout(ping_timeout, &mut pong).await {
                    Ok(Ok(_)) => break,
                    // The connection has ended, and it reports the error itself.
                    Ok(Err(_)) => return pending().await,
                    Err(_) if silence() >= ping_timeout => return,
                    Err(_) => {}
                }
            }
        }
    }
}
