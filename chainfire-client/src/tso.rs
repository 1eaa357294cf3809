//! Requests for timestamps and ids.

use std::ops::Range;

use chainfire_proto::v1::tso_client::TsoClient;
use chainfire_proto::v1::{NumbersRequest, NumbersResponse};

use crate::request::rpc;
use crate::{Client, Result};

impl Client {
    /// Returns a timestamp that is greater than every one issued before this request began. Its
    /// upper 48 bits are roughly the milliseconds since 1970.
    pub async fn timestamp(&self) -> Result<u64> {
        Ok(self.timestamps(1).await?.start)
    }

    /// Returns `count` consecutive [timestamps](Self::timestamp). The count may be from 1 to
    /// 65,536.
    pub async fn timestamps(&self, count: u32) -> Result<Range<u64>> {
        rpc!(self, Repeatable, TsoClient::get_timestamp, NumbersRequest { count }).map(numbers)
    }

    /// Returns `count` consecutive ids, which are greater than every id issued before this request
    /// began. The count may be from 1 to 65,536.
    pub async fn alloc_ids(&self, count: u32) -> Result<Range<u64>> {
        rpc!(self, Repeatable, TsoClient::alloc_id, NumbersRequest { count }).map(numbers)
    }
}

fn numbers(NumbersResponse { first, count, .. }: NumbersResponse) -> Range<u64> {
    first..first.saturating_add(count.into())
}
