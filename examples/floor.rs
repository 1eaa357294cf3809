//! A KV server that responds at once and does no work, built on the same libraries as Chainfire.
//! The benchmark shows it as the lower bound on any server's cost.

use bytes::Bytes;
use chainfire_proto::etcdserverpb::kv_server::{Kv, KvServer};
use chainfire_proto::etcdserverpb::*;
use chainfire_proto::mvccpb::KeyValue;
use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::service::TowerToHyperService;
use tonic::{Request, Response, Status};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const HEADER: Option<ResponseHeader> =
    Some(ResponseHeader { cluster_id: 1, member_id: 1, revision: 2, raft_term: 1 });

type Reply<T> = Result<Response<T>, Status>;

struct Floor;

#[tonic::async_trait]
impl Kv for Floor {
    type RangeStreamStream = futures_util::stream::Empty<Result<RangeStreamResponse, Status>>;

    async fn range(&self, request: Request<RangeRequest>) -> Reply<RangeResponse> {
        let (key, value) = (request.into_inner().key, Bytes::from_static(&[0; 256]));
        let kvs = vec![KeyValue { key, value, ..Default::default() }];
        Ok(Response::new(RangeResponse { header: HEADER, kvs, count: 1, more: false }))
    }

    async fn put(&self, _: Request<PutRequest>) -> Reply<PutResponse> {
        Ok(Response::new(PutResponse { header: HEADER, prev_kv: None }))
    }

    async fn range_stream(&self, _: Request<RangeRequest>) -> Reply<Self::RangeStreamStream> {
        unmeasured()
    }

    async fn delete_range(&self, _: Request<DeleteRangeRequest>) -> Reply<DeleteRangeResponse> {
        unmeasured()
    }

    async fn txn(&self, _: Request<TxnRequest>) -> Reply<TxnResponse> {
        unmeasured()
    }

    async fn compact(&self, _: Request<CompactionRequest>) -> Reply<CompactionResponse> {
        unmeasured()
    }
}

fn unmeasured<T>() -> Reply<T> {
    Err(Status::unimplemented("the floor has only Put and Range"))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let address = std::env::args().nth(1).ok_or("usage: floor ADDRESS")?;
    let listener = tokio::net::TcpListener::bind(address).await?;
    eprintln!("listening");
    loop {
        let (socket, _) = listener.accept().await?;
        socket.set_nodelay(true)?;
        let service = TowerToHyperService::new(KvServer::new(Floor));
        tokio::spawn(
            http2::Builder::new(TokioExecutor::new())
                .serve_connection(TokioIo::new(socket), service),
        );
    }
}
