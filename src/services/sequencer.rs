//! Running a service's requests on the leader, one after another and many to a transaction.
//!
//! Every transaction of a service puts that service's fence key, and fails if the key has changed
//! since the view that the transaction was built on. That makes the requests serializable, with no
//! record of what they read.

use std::sync::Arc;

use chainfire_proto::etcdserverpb::{AlarmType, TxnResponse};
use chainfire_proto::internal::{ServiceRequest, ServiceResponse};
use parking_lot::Mutex;
use prost::Message;
use tonic::Status;

use super::batch::{RequestBatch, failure, success};
use super::error::{Error, Result, stop_member};
use super::forwarder::Topic;
use super::keyspace::Keyspace;
use crate::halt::Halt;
use crate::server::{Applied, Command, Server};
use crate::store::{Access, ReadMode, Refusal, View, ops};
use crate::{server, store};

/// A transaction ends with the request that takes it past this size.
const TXN_BYTES: usize = 512 << 10;
/// A transaction is tried this often. Its fence changes unexpectedly only around a change of leader.
const MAX_ATTEMPTS: usize = 8;

/// What a service does with each of its requests on the leader.
pub trait Handler: Send + 'static {
    /// The key that every transaction of the service compares and puts.
    const FENCE: &str;
    type Request: Message + Default;

    /// Whether a request only frees space, and so must work under the NOSPACE alarm.
    fn frees_space(request: &Self::Request) -> bool;

    /// Runs a request and returns its encoded response. If the transaction then fails, the request
    /// is run again on a later view.
    fn handle(
        &mut self,
        keys: &mut Keyspace,
        access: Access,
        request: Self::Request,
    ) -> Result<Vec<u8>>;
}

/// Serves the requests of one topic that reach this member while it is the leader.
pub struct Sequencer<H> {
    server: Arc<Server>,
    halt: Halt,
    topic: Topic,
    handler: Arc<Mutex<H>>,
}

impl<H: Handler> Sequencer<H> {
    pub fn new(server: Arc<Server>, halt: Halt, topic: Topic, handler: H) -> Self {
        Self { server, halt, topic, handler: Arc::new(Mutex::new(handler)) }
    }

    /// Serves one batch after another. It never returns.
    pub async fn run(&self) {
        let mut queue = self.server.service_calls.register(self.topic as u32);
        while let Some(mut batch) = RequestBatch::next(&mut queue).await {
            let requests = Arc::<[ServiceRequest]>::from(std::mem::take(&mut batch.requests));
            let mut responses = Vec::new();
            while responses.len() < requests.len() {
                match self.commit_next(&requests, responses.len()).await {
                    Ok(more) => responses.extend(more),
                    Err(error) => responses.resize(requests.len(), failure(error)),
                }
            }
            batch.respond(responses);
        }
    }

    /// Commits one transaction, which holds at least one of the requests from `first` on, and
    /// returns the responses to those that it holds.
    async fn commit_next(
        &self,
        requests: &Arc<[ServiceRequest]>,
        first: usize,
    ) -> server::Result<Vec<ServiceResponse>> {
        for _ in 0..MAX_ATTEMPTS {
            let view = self.server.reads.linearizable_view().await?;
            let (mut revision, handler, requests) =
                (view.revision, self.handler.clone(), requests.clone());
            let drafting = move || draft(&mut *handler.lock(), &view, &requests[first..]);
            let drafted = tokio::task::spawn_blocking(drafting).await;
            let Draft { outcomes, command } = drafted
                .map_err(|_| server::Error::Stopped)?
                .map_err(|error| stop_member(&self.halt, error))?;
            if let Some(command) = command {
                match self.server.quota.propose(command.internal()).await? {
                    Applied { output, revision: at } if output.succeeded => revision = at,
                    _ => continue,
                }
            }
            let respond = |outcome: std::result::Result<_, _>| {
                outcome.map_or_else(failure, |response| success(revision, response))
            };
            return Ok(outcomes.into_iter().map(respond).collect());
        }
        Err(server::Error::TooManyRequests)
    }
}

/// A transaction that has not been proposed yet.
struct Draft {
    /// The outcome of each request in the transaction. They hold only if `command` succeeds.
    outcomes: Vec<std::result::Result<Vec<u8>, Status>>,
    /// The transaction, or `None` if no request wrote anything.
    command: Option<Command<TxnResponse>>,
}

/// Runs as many of `requests` as fit in one transaction, and at least one.
fn draft<H: Handler>(
    handler: &mut H,
    view: &View,
    requests: &[ServiceRequest],
) -> store::Result<Draft> {
    let (mut keys, mut outcomes) = (Keyspace::new(view, ReadMode::Blocking), Vec::new());
    let is_full = view.has_alarm(AlarmType::Nospace);
    for ServiceRequest { caller, request } in requests {
        // An unknown request decodes as one with no kind, which the handler rejects.
        let request = H::Request::decode(request.clone()).unwrap_or_default();
        let caller = caller.clone().unwrap_or_default();
        let (may_write, before) = (!is_full || H::frees_space(&request), keys.bytes());
        let outcome =
            keys.attempt(|keys| match handler.handle(keys, view.access(&caller), request)? {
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
        operations.push(ops::put(H::FENCE, ""));
        let txn = ops::if_unchanged(H::FENCE, view.mod_revision(H::FENCE.as_bytes()), operations);
        if is_full { Command::freeing_txn(txn) } else { Command::txn(txn) }
    });
    Ok(Draft { outcomes, command })
}

#[cfg(test)]
mod tests {
    use chainfire_proto::etcdserverpb::response_op::Response;
    use chainfire_proto::internal::Command;

    use super::*;
    use crate::services::error::require;
    use crate::store::Output;
    use crate::store::testing::TestStore;

    /// A handler that adds to a sum, and checks only afterwards that the sum is below 10.
    struct Adder;

    impl Handler for Adder {
        const FENCE: &str = "/_chainfire/fence";
        type Request = u64;

        fn frees_space(_: &u64) -> bool {
            false
        }

        fn handle(&mut self, keys: &mut Keyspace, _: Access, more: u64) -> Result<Vec<u8>> {
            let sum = keys.get::<u64>(b"sum")?.unwrap_or(0) + more;
            keys.put("sum", &sum);
            keys.append_to_journal("journal", &more);
            require!(sum < 10, OverLimit, "too much");
            Ok(vec![sum as u8])
        }
    }

    fn add(store: &TestStore, numbers: &[u64]) -> Draft {
        let request =
            |number: &u64| ServiceRequest { caller: None, request: number.encode_to_vec().into() };
        draft(&mut Adder, store.view(), &Vec::from_iter(numbers.iter().map(request))).unwrap()
    }

    fn commit(store: &mut TestStore, draft: Draft) -> bool {
        let command = Command {
            internal: true,
            kind: draft.command.map(|command| command.kind().clone()),
            ..Default::default()
        };
        let output = store.apply_command(command).unwrap();
        matches!(output, Output::Kv(Response::ResponseTxn(txn)) if txn.succeeded)
    }

    #[test]
    fn a_rejected_request_leaves_nothing_to_the_rest_of_its_batch() {
        let mut store = TestStore::new();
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
        let mut store = TestStore::new();
        for _ in 0..2 {
            let (first, second) = (add(&store, &[1]), add(&store, &[2]));
            assert!(commit(&mut store, first) && !commit(&mut store, second));
        }
    }
}
