//! The consistency that a request asks for in its metadata.

use chainfire_proto::metadata::{READ, WRITE};
use http::HeaderMap;
use tonic::Status;

use crate::config;
use crate::server::ReadConsistency;
use crate::store::Revision;

/// Which voters must have a write before the client gets its response.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WriteConsistency {
    Majority,
    All,
}

/// Names the metadata key whose value could not be parsed.
#[derive(Clone, Copy)]
pub enum InvalidConsistency {
    Read,
    Write,
}

/// Returns `None` if the metadata does not choose a read consistency.
pub fn of_reads(metadata: &HeaderMap) -> Result<Option<ReadConsistency>, InvalidConsistency> {
    let Some(value) = metadata.get(READ) else { return Ok(None) };
    value.to_str().ok().and_then(parse_read).map(Some).ok_or(InvalidConsistency::Read)
}

pub fn of_writes(metadata: &HeaderMap) -> Result<WriteConsistency, InvalidConsistency> {
    match metadata.get(WRITE).map(|value| value.as_bytes()) {
        None | Some(b"majority") => Ok(WriteConsistency::Majority),
        Some(b"all") => Ok(WriteConsistency::All),
        Some(_) => Err(InvalidConsistency::Write),
    }
}

fn parse_read(text: &str) -> Option<ReadConsistency> {
    match text.split_once('=') {
        None if text == "linearizable" => Some(ReadConsistency::Linearizable),
        None if text == "local" => Some(ReadConsistency::Local),
        Some(("sequential", revision)) => {
            let revision = revision.parse().ok().filter(|revision| *revision >= 0);
            revision.map(Revision).map(ReadConsistency::Sequential)
        }
        Some(("bounded", age)) => config::parse_duration(age).map(ReadConsistency::Bounded),
        _ => None,
    }
}

impl From<InvalidConsistency> for Status {
    fn from(invalid: InvalidConsistency) -> Self {
        let (key, choices) = match invalid {
            InvalidConsistency::Read => {
                (READ, "linearizable, sequential=REVISION, bounded=DURATION or local")
            }
            InvalidConsistency::Write => (WRITE, "majority or all"),
        };
        Self::invalid_argument(format!("chainfire: the metadata {key} must be {choices}"))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_level_is_read_exactly_or_refused() {
        assert_eq!(parse_read("sequential=7"), Some(ReadConsistency::Sequential(Revision(7))));
        let bound = Duration::from_millis(1500);
        assert_eq!(parse_read("bounded=1.5s"), Some(ReadConsistency::Bounded(bound)));
        for wrong in
            ["", "Local", "local=1", "sequential", "sequential=-1", "bounded=5", "bounded=-1s"]
        {
            assert_eq!(parse_read(wrong), None, "{wrong}");
        }
    }
}
