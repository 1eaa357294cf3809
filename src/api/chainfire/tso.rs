//! The Tso service.

use chainfire_proto::v1::{NumbersRequest, NumbersResponse};
use tonic::Request;

use super::Headed;
use crate::api::grpc::encode::Response;
use crate::api::{Api, Reply};
use crate::services::tso::Sequence;
use crate::store::{KeyRange, Right};

impl Api {
    pub async fn get_timestamp(&self, request: Request<NumbersRequest>) -> Reply<NumbersResponse> {
        self.numbers(Sequence::Timestamps, request).await
    }

    pub async fn alloc_id(&self, request: Request<NumbersRequest>) -> Reply<NumbersResponse> {
        self.numbers(Sequence::Ids, request).await
    }
}

impl Api {
    async fn numbers(
        &self,
        sequence: Sequence,
        request: Request<NumbersRequest>,
    ) -> Reply<NumbersResponse> {
        let (credentials, NumbersRequest { count }) = self.open(request);
        let window = KeyRange::new(sequence.key().as_bytes(), &[]);
        self.require(&credentials, |may| may.keys(Right::Write, window)).await?;
        let (revision, response) = self.services.numbers(sequence, count).await?;
        Ok(Response::new(response.headed(self.header(revision))))
    }
}
