//! The requests that `chainfire history` and `chainfire undo` make. Only the crate `chainfire` may
//! rely on them.

use chainfire_proto::etcdserverpb::lease_client::LeaseClient;
use chainfire_proto::etcdserverpb::{LeaseTimeToLiveRequest, TxnRequest, TxnResponse};
use chainfire_proto::v1::history_client::HistoryClient;
use chainfire_proto::v1::{ChangesRequest, ChangesResponse, RevisionAtRequest};

use crate::endpoints::kv_client;
use crate::request::RequestKind;
use crate::{Client, Result};

impl Client {
    #[doc(hidden)]
    pub async fn changes(&self, request: ChangesRequest) -> Result<ChangesResponse> {
        let send = |channel, request| async {
            HistoryClient::new(channel).max_decoding_message_size(usize::MAX).changes(request).await
        };
        self.execute(RequestKind::Repeatable, request, send).await
    }

    /// Returns the revision that the store had at a Unix time in milliseconds.
    #[doc(hidden)]
    pub async fn revision_at(&self, time: u64) -> Result<i64> {
        let send =
            |channel, request| async { HistoryClient::new(channel).revision_at(request).await };
        Ok(self.execute(RequestKind::Repeatable, RevisionAtRequest { time }, send).await?.revision)
    }

    #[doc(hidden)]
    pub async fn has_lease(&self, id: i64) -> Result<bool> {
        let send = |channel, request| async {
            LeaseClient::new(channel).lease_time_to_live(request).await
        };
        let request = LeaseTimeToLiveRequest { id, keys: false };
        Ok(self.execute(RequestKind::Repeatable, request, send).await?.ttl >= 0)
    }

    #[doc(hidden)]
    pub async fn raw_txn(&self, request: TxnRequest) -> Result<TxnResponse> {
        let send = |channel, request| async { kv_client(channel).txn(request).await };
        self.execute(RequestKind::Write, request, send).await
    }
}
