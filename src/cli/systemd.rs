//! Reports the state of a `Type=notify` service to systemd.

use std::ffi::OsStr;
use std::io;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use tracing::warn;

/// Sends a state such as `READY=1`. It does nothing unless systemd started the process.
pub fn notify(state: &str) {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else {
        return;
    };
    let send = || UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address(&name)?);
    if let Err(error) = send() {
        warn!(%error, "failed to notify systemd");
    }
}

/// Parses the socket's name. One that begins with `@` is in Linux's abstract namespace, and any
/// other is a path.
fn address(name: &OsStr) -> io::Result<SocketAddr> {
    #[cfg(target_os = "linux")]
    if let Some(name) = name.as_encoded_bytes().strip_prefix(b"@") {
        use std::os::linux::net::SocketAddrExt;
        return SocketAddr::from_abstract_name(name);
    }
    SocketAddr::from_pathname(name)
}
