//! Reading and writing keys.

use std::time::Duration;

use chainfire_proto::etcdserverpb::{
    CompactionRequest, DeleteRangeRequest, PutRequest, RangeRequest, RangeResponse, ResponseHeader,
};

use crate::endpoints::kv_client;
use crate::keys::copy;
use crate::request::RequestKind;
use crate::{Client, Compare, Error, KeyValue, Keys, Lease, Op, ReadConsistency, Result, Txn};

const PREFIX_PAGE_KEYS: usize = 1000;

impl Client {
    /// Sets a key, and returns the revision of that change.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<i64> {
        self.put_with_lease_id(0, key, value).await
    }

    /// Sets a key that is deleted once `ttl` has passed, rounded up to whole seconds.
    pub async fn put_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<i64> {
        self.put_with_lease_id(self.grant(ttl).await?.0.id, key, value).await
    }

    /// Sets a key that is deleted when `lease` ends.
    pub async fn put_with_lease(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        lease: &Lease,
    ) -> Result<i64> {
        self.put_with_lease_id(lease.id(), key, value).await
    }

    /// Sets a key only if it has the `expected` value. If `expected` is `None`, the key must not
    /// exist. Returns the revision of the change, or `None` if the key was not as expected.
    pub async fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<Option<i64>> {
        let key = key.as_ref();
        let check = expected.map_or(Compare::absent(key), |old| Compare::value(key).equals(old));
        let result = self.txn(Txn::new().when(check).then(Op::put(key, value))).await?;
        Ok(result.succeeded.then_some(result.revision))
    }

    /// Reads a key, with the client's read consistency.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<KeyValue>> {
        self.get_at_revision(key, 0).await
    }

    /// Reads a key's value as text.
    pub async fn get_str(&self, key: impl AsRef<[u8]>) -> Result<Option<String>> {
        let text = |kv: KeyValue| String::from_utf8(kv.value.into()).map_err(|_| Error::NotText);
        self.get(key).await?.map(text).transpose()
    }

    /// Reads all keys with a prefix, in order and at one revision. If there may be very many, use
    /// [`Self::scan`].
    pub async fn get_prefix(&self, prefix: impl AsRef<[u8]>) -> Result<Vec<KeyValue>> {
        let (mut scan, mut all) = (self.scan(Keys::prefix(prefix), PREFIX_PAGE_KEYS), Vec::new());
        while let Some(page) = scan.next_page().await? {
            all.extend(page);
        }
        Ok(all)
    }

    /// Reads a key as it was when the store was at `revision`. Revision 0 means the current one.
    pub async fn get_at_revision(
        &self,
        key: impl AsRef<[u8]>,
        revision: i64,
    ) -> Result<Option<KeyValue>> {
        let request = RangeRequest { key: copy(key), revision, ..Default::default() };
        Ok(self.range(request).await?.kvs.pop().map(KeyValue::from_wire))
    }

    /// Reads a key as it was at `version`, which counts from 1 at the key's latest creation. This
    /// is a binary search, so the number of reads is logarithmic in the key's age.
    pub async fn get_at_version(
        &self,
        key: impl AsRef<[u8]>,
        version: i64,
    ) -> Result<Option<KeyValue>> {
        let key = key.as_ref();
        let Some(mut later) = self.get(key).await?.filter(|kv| (1..=kv.version).contains(&version))
        else {
            return Ok(None);
        };
        // If the version can still be read, its revision is at least `first` and is before that of
        // `later`.
        let mut first = later.create_revision;
        while later.version != version {
            if first >= later.mod_revision {
                return Err(Error::Compacted { oldest: None });
            }
            let middle = first.midpoint(later.mod_revision - 1);
            match self.get_at_revision(key, middle).await {
                Ok(Some(found)) if found.version >= version => later = found,
                Ok(_) | Err(Error::Compacted { .. }) => first = middle + 1,
                Err(error) => return Err(error),
            }
        }
        Ok(Some(later))
    }

    /// Deletes a key or [several](Keys), and returns how many there were.
    pub async fn delete(&self, keys: impl Into<Keys>) -> Result<u64> {
        let Keys { key, range_end } = keys.into();
        let request = DeleteRangeRequest { key, range_end, prev_kv: false };
        let send = |channel, request| async { kv_client(channel).delete_range(request).await };
        let response = self.execute(RequestKind::Write, request, send).await?;
        self.note_header(response.header);
        Ok(response.deleted.unsigned_abs())
    }

    /// Discards the history before `revision`. This affects every client of the cluster.
    pub async fn compact(&self, revision: i64) -> Result<()> {
        let request = CompactionRequest { revision, physical: false };
        let send = |channel, request| async { kv_client(channel).compact(request).await };
        self.execute(RequestKind::Change, request, send).await.map(drop)
    }

    pub(crate) async fn range(&self, request: RangeRequest) -> Result<RangeResponse> {
        // After a failover, a page's revision could be in the new member's future. A sequential
        // read waits until the member has reached it.
        let client = match self.reads {
            ReadConsistency::Local | ReadConsistency::Bounded(_)
                if (1..=self.seen_revision()).contains(&request.revision) =>
            {
                &self.with_reads(ReadConsistency::Sequential)
            }
            _ => self,
        };
        let serializable = client.reads == ReadConsistency::Local;
        let send = |channel, request| async { kv_client(channel).range(request).await };
        let response = client
            .execute(RequestKind::Read, RangeRequest { serializable, ..request }, send)
            .await?;
        self.note_header(response.header);
        Ok(response)
    }

    /// Records the header's revision as seen, and returns it.
    pub(crate) fn note_header(&self, header: Option<ResponseHeader>) -> i64 {
        let revision = header.unwrap_or_default().revision;
        self.note_revision(revision);
        revision
    }

    async fn put_with_lease_id(
        &self,
        lease: i64,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<i64> {
        let request =
            PutRequest { key: copy(key), value: copy(value), lease, ..Default::default() };
        let send = |channel, request| async { kv_client(channel).put(request).await };
        Ok(self.note_header(self.execute(RequestKind::Write, request, send).await?.header))
    }
}
