//! Sets the header of any response of `chainfire.v1`.

use chainfire_proto::etcdserverpb::ResponseHeader;
use chainfire_proto::v1;
use prost::Message;

/// A response message with a `header` field.
pub trait WithHeader: Message + Default + 'static {
    fn with_header(self, header: Option<ResponseHeader>) -> Self;
}

macro_rules! impl_with_header {
    ($($response:ident)+) => {$(
        impl WithHeader for v1::$response {
            fn with_header(mut self, header: Option<ResponseHeader>) -> Self {
                self.header = header;
                self
            }
        }
    )+};
}

impl_with_header! {
    Done NumbersResponse ListTenantsResponse
    StoreResponse ListStoresResponse RegionHeartbeatResponse GetRegionResponse RoutesResponse
    WatchRoutesResponse
    ListMountsResponse InodeResponse ReadDirResponse SnapshotSubtreeResponse UsageResponse
    WatchSubtreeResponse
}
