//! The outputs to which log lines are written.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;

use jiff::Timestamp;
use parking_lot::Mutex;
use tracing::Level;

use crate::config::{LogOutput, LogRotation};
use crate::log_file::RotatingFile;

const JOURNAL_SOCKET: &str = "/run/systemd/journal/socket";

pub enum Sink {
    Stderr,
    Stdout,
    Journal(Journal),
    File(Mutex<File>),
    Rotating(Mutex<RotatingFile>),
}

impl Sink {
    pub fn open(output: &LogOutput, rotation: Option<LogRotation>) -> io::Result<Self> {
        match output {
            LogOutput::Stderr => Ok(Self::Stderr),
            LogOutput::Stdout => Ok(Self::Stdout),
            LogOutput::Journal => Journal::open(JOURNAL_SOCKET.into())
                .map(Self::Journal)
                .map_err(|error| explain("cannot reach the systemd journal", &error)),
            LogOutput::File(path) => {
                let sink = match rotation {
                    Some(policy) => {
                        RotatingFile::open(path, policy).map(Mutex::new).map(Self::Rotating)
                    }
                    None => File::options()
                        .append(true)
                        .create(true)
                        .open(path)
                        .map(Mutex::new)
                        .map(Self::File),
                };
                let action = format!("cannot open log file {}", path.display());
                sink.map_err(|error| explain(&action, &error))
            }
        }
    }

    pub fn write(&self, level: Level, line: &str) -> io::Result<()> {
        let bytes = line.as_bytes();
        match self {
            Self::Stderr => io::stderr().write_all(bytes),
            Self::Stdout => io::stdout().write_all(bytes),
            // If the journal fails, the line goes to stderr, which under systemd usually leads to
            // the journal too.
            Self::Journal(journal) => {
                journal.send(level, line).or_else(|_| io::stderr().write_all(bytes))
            }
            Self::File(file) => file.lock().write_all(bytes),
            Self::Rotating(file) => file.lock().write(bytes, Timestamp::now()),
        }
    }
}

fn explain(action: &str, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{action}: {error}"))
}

/// A client of journald's native protocol, which sends one datagram of `FIELD=value` lines for each
/// entry.
pub struct Journal {
    socket: UnixDatagram,
    path: PathBuf,
    identifier: String,
}

impl Journal {
    fn open(path: PathBuf) -> io::Result<Self> {
        // This connection is only a probe. A socket that stayed connected would stop working when
        // journald restarts.
        UnixDatagram::unbound()?.connect(&path)?;
        // The identifier is the program's file name, so that `journalctl -t etcd` still works when
        // it is installed as `etcd`.
        let program = PathBuf::from(std::env::args_os().next().unwrap_or_default());
        let identifier =
            super::one_line(&program.file_name().unwrap_or_default().to_string_lossy());
        Ok(Self { socket: UnixDatagram::unbound()?, path, identifier })
    }

    fn send(&self, level: Level, line: &str) -> io::Result<()> {
        let priority = match level {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        let identifier = &self.identifier;
        let entry = format!("PRIORITY={priority}\nSYSLOG_IDENTIFIER={identifier}\nMESSAGE={line}");
        self.socket.send_to(entry.as_bytes(), &self.path).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_journal_entry_carries_the_priority() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("socket");
        assert!(Journal::open(path.clone()).is_err());

        let journald = UnixDatagram::bind(&path).unwrap();
        let journal = Journal { identifier: "etcd".into(), ..Journal::open(path).unwrap() };
        journal.send(Level::WARN, "slow\n").unwrap();
        let mut entry = [0; 100];
        let length = journald.recv(&mut entry).unwrap();
        assert_eq!(&entry[..length], b"PRIORITY=4\nSYSLOG_IDENTIFIER=etcd\nMESSAGE=slow\n");
    }
}
