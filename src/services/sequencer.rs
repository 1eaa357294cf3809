//! Running a service's calls on the leader: one after another, and many to a transaction.
//!
//! Every transaction of a service writes its fence, and is void if the fence has moved since its
//! view. That makes the calls serializable with no record of what they read.

use std::sync::Arc;

use chainfire_proto::etcdserverpb::{AlarmType, TxnResponse};
use chainfire_proto::internal::{ServiceRequest, ServiceResponse};
use parking_lot::Mutex;
use prost::Message;
use tonic::Status;

use super::forwarder::{RequestBatch, Topic, failure, success};
use super::{Error, Keyspace, Result, Services};
use crate::server::{Applied, Command};
use crate::store::{Access, ReadMode, Refusal, View, ops};
use crate::{server, store};

/// A transaction ends with the call that takes it past this.
const TXN_BYTES: usize = 512 << 10;
/// The fence moves under a sequencer only around a change of leader.
const ATTEMPTS: usize = 8;

pub trait Service: Send + 'static {
    const FENCE: &str;
    type ServiceRequest: Message + Default;

    /// Whether a call only takes away, and so must work in a store that is full.
    fn frees(call: &Self::ServiceRequest) -> bool;

    /// Returns the encoded response. It may be run again, on a later view.
    fn run(
        &mut self,
        keys: &mut Keyspace,
        access: Access,
        call: Self::ServiceRequest,
    ) -> Result<Vec<u8>>;
}

/// What the first few of some calls come to, if `command` succeeds.
pub struct Draft {
    pub outcomes: Vec<std::result::Result<Vec<u8>, Status>>,
    pub command: Option<Command<TxnResponse>>,
}

pub fn draft<S: Service>(
    service: &mut S,
    view: &View,
    requests: &[ServiceRequest],
) -> store::Result<Draft> {
    let (mut keys, mut outcomes) = (Keyspace::new(view, ReadMode::Blocking), Vec::new());
    let is_full = view.has_alarm(AlarmType::Nospace);
    for ServiceRequest { caller, request } in requests {
        // An unknown call decodes as one of no kind, which the service rejects.
        let call = S::ServiceRequest::decode(request.clone()).unwrap_or_default();
        let caller = caller.clone().unwrap_or_default();
        let (may_write, before) = (!is_full || S::frees(&call), keys.bytes());
        let outcome = keys.attempt(|keys| match service.run(keys, view.access(&caller), call)? {
            response if may_write || keys.bytes() == before => Ok(response),
            _ => Err(Refusal::NoSpace.into()),
        });
        outcomes.push(Error::separate(outcome)?);
        if keys.bytes() > TXN_BYTES {
            break;
        }
    }
    let mut operations = keys.into_operations();
    let command = (!operations.is_empty()).then(|| {
        operations.push(ops::put(S::FENCE, ""));
        let txn = ops::if_unchanged(S::FENCE, view.mod_revision(S::FENCE.as_bytes()), operations);
        if is_full { Command::freeing_txn(txn) } else { Command::txn(txn) }
    });
    Ok(Draft { outcomes, command })
}

impl Services {
    /// Never returns.
    pub(super) async fn sequence<S: Service>(&self, topic: Topic, service: S) {
        let (mut desk, service) =
            (self.server.service_calls.register(topic as u32), Arc::new(Mutex::new(service)));
        while let Some(mut batch) = RequestBatch::next(&mut desk).await {
            let requests = Arc::<[ServiceRequest]>::from(std::mem::take(&mut batch.requests));
            let mut responses = Vec::new();
            while responses.len() < requests.len() {
                match self.settle(&service, &requests, responses.len()).await {
                    Ok(more) => responses.extend(more),
                    Err(error) => responses.resize(requests.len(), failure(error)),
                }
            }
            batch.answer(responses);
        }
    }

    /// Answers at least one of the calls from `first` on.
    async fn settle<S: Service>(
        &self,
        service: &Arc<Mutex<S>>,
        requests: &Arc<[ServiceRequest]>,
        first: usize,
    ) -> server::Result<Vec<ServiceResponse>> {
        for _ in 0..ATTEMPTS {
            let view = self.server.reads.linearizable_view().await?;
            let (mut revision, service, requests) =
                (view.revision, service.clone(), requests.clone());
            let drafting = move || draft(&mut *service.lock(), &view, &requests[first..]);
            let drafted = tokio::task::spawn_blocking(drafting).await;
            let Draft { outcomes, command } =
                drafted.map_err(|_| server::Error::Stopped)?.map_err(|error| self.fail(error))?;
            if let Some(command) = command {
                match self.server.quota.propose(command.internal()).await? {
                    Applied { output, revision: at } if output.succeeded => revision = at,
                    _ => continue,
                }
            }
            let answer = |outcome: std::result::Result<_, _>| {
                outcome.map_or_else(failure, |response| success(revision, response))
            };
            return Ok(outcomes.into_iter().map(answer).collect());
        }
        Err(server::Error::TooManyRequests)
    }

    /// A member that cannot read its own data stops.
    pub(super) fn fail(&self, error: store::Error) -> server::Error {
        self.halt.fail(error);
        server::Error::Stopped
    }
}

#[cfg(test)]
mod tests {
    use chainfire_proto::internal::Command;

    use super::*;
    use crate::services::error::require;
    use crate::store::testing::Store;

    /// Adds to a sum, and only then finds that it must stay below 10.
    struct Adder;

    impl Service for Adder {
        const FENCE: &str = "/_chainfire/fence";
        type ServiceRequest = u64;

        fn frees(_: &u64) -> bool {
            false
        }

        fn run(&mut self, keys: &mut Keyspace, _: Access, more: u64) -> Result<Vec<u8>> {
            let sum = keys.get::<u64>(b"sum")?.unwrap_or(0) + more;
            keys.put("sum", &sum);
            keys.append_to_journal("journal", &more);
            require!(sum < 10, OverLimit, "too much");
            Ok(vec![sum as u8])
        }
    }

    fn add(store: &Store, numbers: &[u64]) -> Draft {
        let call =
            |number: &u64| ServiceRequest { caller: None, request: number.encode_to_vec().into() };
        draft(&mut Adder, store.view(), &Vec::from_iter(numbers.iter().map(call))).unwrap()
    }

    fn commit(store: &mut Store, draft: Draft) -> bool {
        let command = Command {
            internal: true,
            kind: draft.command.map(|command| command.kind().clone()),
            ..Default::default()
        };
        store.apply_command(command).unwrap().has_succeeded()
    }

    #[test]
    fn a_rejected_call_leaves_nothing_to_the_rest_of_its_batch() {
        let mut store = Store::new();
        assert_eq!(add(&store, &[10]).command.map(drop), None);
        let draft = add(&store, &[4, 7, 5]);
        let sums = draft.outcomes.iter().map(|outcome| outcome.as_ref().ok().map(|sum| sum[0]));
        assert_eq!(Vec::from_iter(sums), [Some(4), None, Some(9)]);
        assert!(commit(&mut store, draft));
        let journal = store.view().get(b"journal", ReadMode::Blocking).unwrap().unwrap();
        assert_eq!(journal, [4u64, 5].map(|number| number.encode_to_vec()).concat());
    }

    #[test]
    fn of_two_leaders_with_one_view_only_the_first_commits() {
        let mut store = Store::new();
        for _ in 0..2 {
            let (first, second) = (add(&store, &[1]), add(&store, &[2]));
            assert!(commit(&mut store, first) && !commit(&mut store, second));
        }
    }
}
