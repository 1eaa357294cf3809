//! Reading many keys a page at a time.

use chainfire_proto::etcdserverpb::RangeRequest;

use crate::{Client, KeyValue, Keys, Result};

/// Reads pages of keys, in order and all at one revision. If that revision is compacted, the next
/// page fails with [`Error::Compacted`](crate::Error::Compacted).
#[derive(Debug)]
#[must_use]
pub struct Scan {
    client: Client,
    next: RangeRequest,
    is_done: bool,
}

impl Client {
    /// Prepares to read `keys`, up to `page_keys` at a time.
    pub fn scan(&self, keys: Keys, page_keys: usize) -> Scan {
        let Keys { key, range_end } = keys;
        let limit = page_keys.max(1).try_into().unwrap_or(i64::MAX);
        let next = RangeRequest { key, range_end, limit, ..Default::default() };
        Scan { client: self.clone(), next, is_done: false }
    }
}

impl Scan {
    /// Reads at this revision, instead of the one that is current when the first page is read.
    pub fn at_revision(mut self, revision: i64) -> Self {
        self.next.revision = revision;
        self
    }

    /// The revision of the pages. Unless it was set, it is known once a page has been read. A watch
    /// can continue from the revision after it.
    pub fn revision(&self) -> Option<i64> {
        (self.next.revision > 0).then_some(self.next.revision)
    }

    /// Reads the next page, which is never empty, or returns `None` at the end. After an error,
    /// calling this again retries the same page.
    pub async fn next_page(&mut self) -> Result<Option<Vec<KeyValue>>> {
        if self.is_done {
            return Ok(None);
        }
        let page = self.client.range(self.next.clone()).await?;
        self.next.revision = self.revision().unwrap_or(page.header.unwrap_or_default().revision);
        self.is_done = !page.more;
        let Some(last) = page.kvs.last() else { return Ok(None) };
        self.next.key = [&last.key[..], &[0]].concat().into();
        Ok(Some(page.kvs.into_iter().map(KeyValue::from_wire).collect()))
    }
}
