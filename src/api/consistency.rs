//! The consistency that a call asks for in its metadata.

use chainfire_proto::metadata::{READ, WRITE};
use prost::Message;
use tonic::{Request, Status};

use super::{Api, Reply};
use crate::api::grpc::encode::Response;
use crate::config;
use crate::server::ReadConsistency;

/// Who must have a write before it is answered.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WriteConsistency {
    Majority,
    All,
}

/// `serializable` is the request's own wish, over which the metadata prevails.
pub fn consistency<T>(request: &Request<T>, serializable: bool) -> Result<ReadConsistency, Status> {
    let Some(value) = request.metadata().get(READ) else {
        return Ok(ReadConsistency::etcd(serializable));
    };
    value.to_str().ok().and_then(parse_freshness).ok_or_else(|| {
        invalid(READ, "linearizable, sequential=REVISION, bounded=DURATION or local")
    })
}

fn parse_freshness(text: &str) -> Option<ReadConsistency> {
    match text.split_once('=') {
        None if text == "linearizable" => Some(ReadConsistency::Linearizable),
        None if text == "local" => Some(ReadConsistency::Local),
        Some(("sequential", revision)) => {
            revision.parse().ok().filter(|revision| *revision >= 0).map(ReadConsistency::Sequential)
        }
        Some(("bounded", age)) => config::parse_duration(age).map(ReadConsistency::Bounded),
        _ => None,
    }
}

pub fn write_consistency<T>(request: &Request<T>) -> Result<WriteConsistency, Status> {
    match request.metadata().get(WRITE).map(|value| value.as_bytes()) {
        None | Some(b"majority") => Ok(WriteConsistency::Majority),
        Some(b"all") => Ok(WriteConsistency::All),
        Some(_) => Err(invalid(WRITE, "majority or all")),
    }
}

fn invalid(key: &str, choices: &str) -> Status {
    Status::invalid_argument(format!("chainfire: the metadata {key} must be {choices}"))
}

impl Api {
    /// Holds back the answer to a write that has been applied here. The metadata is repeated,
    /// so that a client can tell that it was understood.
    pub(super) async fn once_on_all_voters<T: Message + 'static>(
        &self,
        response: Response<T>,
    ) -> Reply<T> {
        self.server.membership.await_all_voters().await?;
        Ok(response.with_metadata(WRITE, "all"))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_level_is_read_exactly_or_refused() {
        assert_eq!(parse_freshness("sequential=7"), Some(ReadConsistency::Sequential(7)));
        let bound = Duration::from_millis(1500);
        assert_eq!(parse_freshness("bounded=1.5s"), Some(ReadConsistency::Bounded(bound)));
        for wrong in
            ["", "Local", "local=1", "sequential", "sequential=-1", "bounded=5", "bounded=-1s"]
        {
            assert_eq!(parse_freshness(wrong), None, "{wrong}");
        }
    }
}
