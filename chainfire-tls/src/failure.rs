//! Why a handshake failed, in the words that operators of etcd search their logs for.

use std::io;

use heck::ToSnakeCase;
use rustls::Error;

/// Gives a rustls error the text that Go has for it, if there is one.
pub fn reword(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref()).and_then(describe) {
        Some(text) => io::Error::new(error.kind(), text),
        None => error,
    }
}

fn describe(error: &Error) -> Option<String> {
    let text = match error {
        Error::AlertReceived(alert) => {
            let words = alert.as_str()?.to_snake_case().replace('_', " ");
            return Some(format!("remote error: tls: {words}"));
        }
        Error::NoCertificatesPresented => "tls: client didn't provide a certificate",
        Error::InvalidMessage(rustls::InvalidMessage::InvalidContentType) => {
            "tls: first record does not look like a TLS handshake"
        }
        _ => return None,
    };
    Some(text.to_owned())
}
